"""What flags and metadata say of the senders, and what is usual for the trace's protocol."""

from typing import Any, NamedTuple

import numpy as np

from analyzer.common.given import by_name, per_node
from analyzer.flow.model.senders import (
    MESSAGE_KIND,
    NO_KIND,
    SENDER_DEFAULTS,
    USUAL_RANDOM_FACTOR,
    Control,
    Timer,
    default_senders,
    from_words,
)
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import CONTROLS, TIMERS, Parameters
from analyzer.trace.trace import Trace

_OF_A_RATE = ("ramp", "floor", "backoff")


class Stated(NamedTuple):
    senders: np.ndarray
    """What is stated, and else what is usual."""
    sources: dict[str, np.ndarray]
    """By setting and node: "flag", "metadata" or empty."""
    usual_resends: int | None
    kinds: np.ndarray
    """A `MESSAGE_KIND` for each of the trace's endpoints, without its size."""
    silent: np.ndarray
    """For each of those, whether the receiver leaves a repeat unanswered."""

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        """By setting, the nodes for which it is stated."""
        return {name: source != "" for name, source in self.sources.items()}


def read_stated(trace: Trace, parameters: Parameters) -> Stated:
    count, rules = len(trace.nodes), trace.metadata.get("messages", {})
    senders = default_senders(count)
    for name, value in _usual(trace).items():
        senders[name] = value
    nothing = np.full(count, "", "U8")
    sources = dict.fromkeys(SENDER_DEFAULTS, nothing)

    def state(node: int, settings: dict[str, Any], source: str) -> None:
        if settings.get("timer") == "random" and senders["random_factor"][node] == 1:
            senders["random_factor"][node] = USUAL_RANDOM_FACTOR
        if settings.get("timer") == "fixed":
            settings = {"random_factor": 1.0} | settings
        for name, value in from_words(settings).items():
            senders[name][node] = value
            sources[name] = nothing.copy() if sources[name] is nothing else sources[name]
            sources[name][node] = source

    stored = trace.metadata.get("nodes", {})
    for node, name in enumerate(trace.nodes):
        if name in stored:
            state(node, stored[name], "metadata")
    for name, words in (("control", CONTROLS), ("timer", TIMERS)):
        if getattr(parameters, name) is None:
            continue
        flagged = by_name(
            getattr(parameters, name), [(node,) for node in trace.nodes], f"--{name}", trace.name
        )
        for node, word in flagged.items():
            if word not in words:
                raise InputError(trace.name, f"{quoted(word)} is none of {', '.join(words)}", f"--{name}")
            state(node, {name: word}, "flag")
    for name in ("window", "timer_backoff"):
        values = per_node(getattr(parameters, name), f"--{name.replace('_', '-')}", trace.nodes, trace.name)
        for node in np.flatnonzero(~np.isnan(values)).tolist():
            state(node, {name: values[node]}, "flag")

    kinds = np.zeros(len(trace.endpoints), MESSAGE_KIND)
    own = [rules.get(name, {}) for name in trace.endpoints]
    kinds["one_way"] = [not rule.get("answered", True) for rule in own]
    places = {name: place for place, name in enumerate(trace.endpoints)}
    kinds["follows"] = [places.get(rule.get("follows"), NO_KIND) for rule in own]
    return Stated(
        senders,
        sources,
        min((rule["resends"] for rule in rules.values() if "resends" in rule), default=None),
        kinds,
        np.array([not rule.get("answers_each_copy", True) for rule in own], bool),
    )


def says_rate(trace: Trace, parameters: Parameters, stated: Stated) -> bool | None:
    """Whether the senders are said to keep the paper's rate, or None if nothing is said."""
    control, given = stated.senders["control"], stated.fixed["control"]
    rated = bool((given & (control == Control.RATE)).any())
    real = bool((given & (control != Control.RATE)).any())
    of_rate = [name for name in _OF_A_RATE if getattr(parameters, name) is not None]
    of_real = [name for name in ("timer", "window", "timer_backoff") if getattr(parameters, name) is not None]
    if rated and real and parameters.control is not None:
        raise InputError(
            trace.name, "senders with a rate cannot be read beside senders with none", "--control"
        )
    real &= not rated  # The verdict says how far the paper's policy describes such a mixture.
    if of_rate and (real or of_real):
        raise InputError(trace.name, "it applies only to senders that keep a rate", f"--{of_rate[0]}")
    if of_real and rated:
        flag = f"--{of_real[0].replace('_', '-')}"
        raise InputError(trace.name, "it does not apply to senders that keep a rate", flag)
    if (
        stated.fixed["window"] & given & (control == Control.NONE) & np.isfinite(stated.senders["window"])
    ).any():
        raise InputError(trace.name, "a node whose control is none has no window", "window")
    if real or of_real:
        return False
    noted = any(name in node for node in trace.metadata.get("nodes", {}).values() for name in _OF_A_RATE)
    return True if rated or of_rate or noted else None


def _usual(trace: Trace) -> dict[str, Any]:
    metadata = trace.metadata
    rules = list(metadata.get("messages", {}).values())

    def most(key: str, default: float) -> float:
        return max((rule[key] for rule in rules if key in rule), default=default)

    return {
        "timer": Timer.ADAPTIVE if metadata.get("timer", {}).get("adaptive") else Timer.FIXED,
        "from_oldest": metadata.get("ordered_window", False),
        "random_factor": most("spread", 1.0),
        "timer_backoff": most("growth", 2.0),  # Nearly every protocol that resends doubles its timer.
        "max_timer": most("cap", np.inf),
    }
