"""What flags and metadata say of the senders, and what is usual for the trace's protocol."""

from typing import Any, NamedTuple

import numpy as np

from analyzer.common.flag_values import by_name, per_node
from analyzer.flow.model.senders import (
    MESSAGE_KIND,
    NO_KIND,
    SENDER_DEFAULTS,
    USUAL_RANDOM_FACTOR,
    Control,
    Timer,
    default_senders,
    parse_settings,
)
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import CONTROLS, TIMERS, Parameters
from analyzer.trace.trace import Trace

_OF_A_RATE = ("ramp", "floor", "backoff")
_OF_REAL_SENDERS = ("timer", "window", "timer_backoff")


class StatedSenders(NamedTuple):
    senders: np.ndarray
    """Each node's `SENDER` record: what is stated, and else what is usual for the protocol."""
    sources: dict[str, np.ndarray]
    """By setting and node: "flag", "metadata" or empty."""
    usual_resends: int | None
    known_protocol: bool
    """Whether the trace is a capture of a protocol whose rules are known."""
    kinds: np.ndarray
    """A `MESSAGE_KIND` for each of the trace's endpoints, without its size."""
    ignores_repeat: np.ndarray
    """For each of those kinds, whether the receiver leaves a repeat unanswered."""

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        """By setting, the nodes for which it is stated."""
        return {name: source != "" for name, source in self.sources.items()}


def read_stated(trace: Trace, parameters: Parameters) -> StatedSenders:
    count = len(trace.nodes)
    rules = trace.metadata.get("messages", {})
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
        for name, value in parse_settings(settings).items():
            senders[name][node] = value
            sources[name] = nothing.copy() if sources[name] is nothing else sources[name]
            sources[name][node] = source

    stored = trace.metadata.get("nodes", {})
    for node, name in enumerate(trace.nodes):
        if name in stored:
            state(node, stored[name], "metadata")
    for name, choices in (("control", CONTROLS), ("timer", TIMERS)):
        if getattr(parameters, name) is None:
            continue
        flagged = by_name(
            getattr(parameters, name), [(node,) for node in trace.nodes], f"--{name}", trace.name
        )
        for node, choice in flagged.items():
            if choice not in choices:
                raise InputError(trace.name, f"{quoted(choice)} is none of {', '.join(choices)}", f"--{name}")
            state(node, {name: choice}, "flag")
    for name in ("window", "timer_backoff"):
        values = per_node(getattr(parameters, name), f"--{name.replace('_', '-')}", trace.nodes, trace.name)
        for node in np.flatnonzero(~np.isnan(values)).tolist():
            state(node, {name: values[node]}, "flag")

    kinds = np.zeros(len(trace.endpoints), MESSAGE_KIND)
    kind_rules = [rules.get(name, {}) for name in trace.endpoints]
    kinds["one_way"] = [not rule.get("answered", True) for rule in kind_rules]
    places = {name: place for place, name in enumerate(trace.endpoints)}
    kinds["follows"] = [places.get(rule.get("follows"), NO_KIND) for rule in kind_rules]
    return StatedSenders(
        senders=senders,
        sources=sources,
        usual_resends=min((rule["resends"] for rule in rules.values() if "resends" in rule), default=None),
        known_protocol="messages" in trace.metadata,
        kinds=kinds,
        ignores_repeat=np.array([not rule.get("answers_each_copy", True) for rule in kind_rules], bool),
    )


def says_rate(trace: Trace, parameters: Parameters, stated: StatedSenders) -> bool | None:
    """Return whether the senders are said to keep the paper's rate, or None if nothing is said.

    Flags that contradict each other are refused.
    """
    control = stated.senders["control"]
    is_stated = stated.fixed["control"]
    some_have_rate = bool((is_stated & (control == Control.RATE)).any())
    some_have_none = bool((is_stated & (control != Control.RATE)).any())
    if some_have_rate and some_have_none and parameters.control is not None:
        cause = "senders with a rate cannot be read beside senders with none"
        raise InputError(trace.name, cause, "--control")
    # A mixture in the metadata is read as a rate, and the verdict says how far that describes it.
    all_real = some_have_none and not some_have_rate
    rate_flags = [name for name in _OF_A_RATE if getattr(parameters, name) is not None]
    real_flags = [name for name in _OF_REAL_SENDERS if getattr(parameters, name) is not None]
    if rate_flags and (all_real or real_flags):
        raise InputError(trace.name, "it applies only to senders that keep a rate", f"--{rate_flags[0]}")
    if real_flags and some_have_rate:
        flag = f"--{real_flags[0].replace('_', '-')}"
        raise InputError(trace.name, "it does not apply to senders that keep a rate", flag)
    has_window = stated.fixed["window"] & np.isfinite(stated.senders["window"])
    if (has_window & is_stated & (control == Control.NONE)).any():
        raise InputError(trace.name, "a node whose control is none has no window", "window")
    if all_real or real_flags:
        return False
    tables = trace.metadata.get("nodes", {}).values()
    rate_in_metadata = any(name in table for table in tables for name in _OF_A_RATE)
    return True if some_have_rate or rate_flags or rate_in_metadata else None


def _usual(trace: Trace) -> dict[str, Any]:
    """Return the settings that are usual for the trace's protocol."""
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
