"""Refuses each flag that the chosen model does not use, so that none is silently ignored."""

from collections.abc import Mapping

from analyzer.common.model import AnalysisDepth, Change, Goal, Model, Setup
from analyzer.results.analysis import Analysis
from analyzer.results.base import ModelName
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.errors import InputError

SENDER_PARAMETERS = ("ramp", "floor", "backoff", "control", "window", "timer", "timer_backoff")
"""The parameters that only the flow model's senders have. Stating one picks that model for a table."""
_REQUEST_FLAGS = (
    "workers",
    "attempts",
    "retry_wait",
    "retry_budget",
    "load",
    "hedge",
    "deadline",
    "cancel",
    "set_workers",
    "config",
)
_MODELS: dict[str, tuple[ModelName, ...]] = {
    **dict.fromkeys((*SENDER_PARAMETERS, "cost", "base_delay", "buffer", "min_share", "selfish"), ("flow",)),
    **dict.fromkeys(_REQUEST_FLAGS, ("requests",)),
    **dict.fromkeys(("jacobian", "events"), ("flow", "tcp")),
    "drops_expired": ("requests", "flow"),
    "current_min_timeout": ("tcp",),
}
"""The models that take each flag. A flag that is not listed is for all models."""
_TRAFFIC = {"flow": "senders on a shared link", "requests": "logs of requests", "tcp": "captures of TCP"}


def refuse_unused(source: str, model: ModelName, flags: Mapping[str, object]) -> None:
    """Raise an InputError for a flag that the model does not take.

    `flags` maps each flag's name in Python to its value, which is None if it was not given.
    """
    for name, value in flags.items():
        takers = _MODELS.get(name, (model,))
        if value is not None and model not in takers:
            traffic = " and ".join(_TRAFFIC[taker] for taker in takers)
            cause = f"it applies only to {traffic}, and the model of this file is {model}"
            hint = "" if takers == ("tcp",) else f"; if that is wrong, pass --model {takers[0]}"
            raise InputError(source, cause + hint, f"--{name.replace('_', '-')}")


def setup_flags(setup: Setup) -> dict[str, object]:
    return vars(setup.parameters) | {"current_min_timeout": setup.current_min_timeout}


class CheckedModel:
    """Wraps a model, and refuses the flags that it does not take."""

    def __init__(self, model: Model, name: ModelName, source: str, setup: Setup) -> None:
        self._model = model
        self.name = name
        self._source = source
        refuse_unused(source, name, setup_flags(setup))

    def analyze(self, depth: AnalysisDepth) -> Analysis:
        refuse_unused(self._source, self.name, {"jacobian": depth.jacobian or None})
        return self._model.analyze(depth)

    def what_if(self, change: Change, force: bool) -> WhatIf:
        refuse_unused(self._source, self.name, vars(change.retries))
        return self._model.what_if(change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        flags = vars(goal) | {"selfish": goal.selfish or None, "config": goal.tool}
        refuse_unused(self._source, self.name, flags)
        return self._model.tune(goal, force)
