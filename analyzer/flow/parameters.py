"""The fitted system, as the `parameters` of a report."""

from typing import Any

import numpy as np

from analyzer.flow import verdict
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.senders import (
    ENDLESS_RESENDS,
    GROWING_SETTINGS,
    SENDER_DEFAULTS,
    START_SETTINGS,
    WINDOW_SETTINGS,
    Control,
    format_settings,
)
from analyzer.results.analysis import ParameterValues, Sender
from analyzer.results.base import number
from analyzer.support.plain import numbers


def parameters_of(fit: FlowFit) -> ParameterValues:
    system = fit.path.system
    sources = fit.sources
    values: dict[str, Any] = {
        name: numbers(np.where(np.array(sources[name]) == "unknown", np.nan, column))
        for name, column in system.policies._asdict().items()
    }
    measured = fit.censoring is None or not fit.censoring.mask.all()
    one_queue = fit.diagnostics.reordering <= verdict.SEPARATE_QUEUES
    extras = system.extras
    real = fit.sender_path is not None
    shows_resends = not real and (extras.resends is not None or "resends" in sources)
    senders = tuple(map(_sender, system.senders, system.resends.tolist())) if real else None
    count = len(fit.nodes)
    optional: dict[str, Any] = {
        "node_base_delay": None if extras.delay is None else numbers(system.delays),
        "max_rate": None if extras.max_rate is None else numbers(extras.max_rate),
        "resends": tuple(system.resends.tolist()) if shows_resends else None,
        "buffer": number(extras.buffer),
        "drops_expired": extras.drops_expired if extras.drops_expired or "drops_expired" in sources else None,
        "slowdown": extras.slowdown or None,
    }
    optional_sources = {
        name: sources.get(name, ("inferred",))[0] for name, value in optional.items() if value is not None
    }
    return ParameterValues(
        **values,
        **optional,
        control=tuple(sender.control for sender in senders) if senders else ("rate",) * count,
        timer=tuple(sender.timer for sender in senders) if senders else ("fixed",) * count,
        senders=senders,
        loss=fit.packets.loss if real and fit.packets else None,
        timeout_name=fit.timeout_name,
        base_delay=system.base_delay if sources["base_delay"] != ("unknown",) else None,
        capacity=number(system.capacity.mean(fit.start, fit.end)) if measured and one_queue else None,
        source={**sources, "base_delay": sources["base_delay"][0], **optional_sources},
    )


def _sender(record: np.void, resends: int) -> Sender:
    """Return a sender's settings, with None for those that its control has no use for."""
    settings = format_settings(record)
    if record["control"] != Control.GROWING:
        settings |= dict.fromkeys(GROWING_SETTINGS)
    if record["control"] == Control.NONE:
        settings |= dict.fromkeys(WINDOW_SETTINGS)
    return Sender(
        **{name: settings[name] for name in SENDER_DEFAULTS if name not in START_SETTINGS},
        demand="arrivals" if record["control"] == Control.NONE else "endless",
        resends=resends if resends < ENDLESS_RESENDS else None,
    )
