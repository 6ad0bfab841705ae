"""Refuses each flag that the chosen model would pass over, so that none is ignored in silence."""

from collections.abc import Mapping

from analyzer.common.model import Change, Depth, Goal, Model, Setup
from analyzer.results.analysis import Analysis
from analyzer.results.base import ModelName
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.errors import InputError

OF_SENDERS = ("ramp", "floor", "backoff", "control", "window", "timer", "timer_backoff")
"""The parameters that only flow's senders have. To state one is to say that the trace is theirs."""
_OF_REQUESTS = (
    *("workers", "attempts", "retry_wait", "retry_budget", "load", "hedge", "deadline", "cancel"),
    *("set_workers", "config"),
)
_MODELS: dict[str, tuple[ModelName, ...]] = {
    **dict.fromkeys((*OF_SENDERS, "cost", "base_delay", "buffer", "min_share", "selfish"), ("flow",)),
    **dict.fromkeys(_OF_REQUESTS, ("requests",)),
    **dict.fromkeys(("jacobian", "events"), ("flow", "tcp")),
    "drops_expired": ("requests", "flow"),
    "current_min_timeout": ("tcp",),
}
"""Those that take each flag. The other flags are for all."""
_TRAFFIC = {"flow": "senders on a shared link", "requests": "logs of requests", "tcp": "captures of TCP"}


def refuse_unused(source: str, model: ModelName, flags: Mapping[str, object]) -> None:
    """`flags` has the value of each by its name in Python, which is None if it was not given."""
    for name, value in flags.items():
        if value is not None and model not in (takers := _MODELS.get(name, (model,))):
            traffic = " and ".join(_TRAFFIC[taker] for taker in takers)
            cause = f"it applies only to {traffic}, and the model of this file is {model}"
            hint = "" if takers == ("tcp",) else f"; if that is wrong, pass --model {takers[0]}"
            raise InputError(source, cause + hint, f"--{name.replace('_', '-')}")


def of_setup(setup: Setup) -> dict[str, object]:
    return vars(setup.parameters) | {"current_min_timeout": setup.current_min_timeout}


class Checked:
    """A model that first checks what it is asked."""

    def __init__(self, model: Model, name: ModelName, source: str, setup: Setup) -> None:
        self._model, self.name, self._source = model, name, source
        refuse_unused(source, name, of_setup(setup))

    def analyze(self, depth: Depth) -> Analysis:
        refuse_unused(self._source, self.name, {"jacobian": depth.jacobian or None})
        return self._model.analyze(depth)

    def what_if(self, change: Change, force: bool) -> WhatIf:
        refuse_unused(self._source, self.name, vars(change.retries))
        return self._model.what_if(change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        flags = vars(goal) | {"selfish": goal.selfish or None, "config": goal.tool}
        refuse_unused(self._source, self.name, flags)
        return self._model.tune(goal, force)
