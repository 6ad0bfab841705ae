"""What one hop and a call graph share in answering `whatif`: the fit, its replays, and their results."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from analyzer.common.arrays import counts
from analyzer.common.model import Change
from analyzer.common.verdict import Finding, judge, unmatched_rows_finding
from analyzer.requests import asked, describing
from analyzer.requests.calls.reading import LogSummary
from analyzer.requests.engine.simulator import TooManyAttemptsError
from analyzer.requests.naming import Naming
from analyzer.requests.predict import doubts
from analyzer.requests.predict.measures import measure
from analyzer.requests.predict.outcomes import Outcomes
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import FittedTraffic, Forecast, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.results.base import Interval
from analyzer.results.graph import CallGraph
from analyzer.results.prediction import Outcome, SweepPoint, WhatIf
from analyzer.results.requests import Requests
from analyzer.support.errors import InputError
from analyzer.support.plain import numbers

_SWEEP = tuple(2 ** (step / 2) for step in range(-5, 5))
"""The factors on the timeouts that a sweep tries."""

Fit = TypeVar("Fit", bound=FittedTraffic)
Named = TypeVar("Named", bound=Naming)


class RangedForecast(NamedTuple):
    """A forecast, and what turns it into ranges."""

    ranges: Ranges
    forecast: Forecast


class Predictor(ABC, Generic[Fit, Named]):
    """A subclass says how its traffic is fitted and tested. Both happen on first use."""

    requests: Requests
    _outcomes: Outcomes
    _call_graph: CallGraph | None = None

    def __init__(self, reading: LogSummary, naming: Named, findings: list[Finding]) -> None:
        self._trace = reading.stretch.trace
        self._reading = reading
        self._naming = naming
        self._audit = reading.messages.finish(reading.stretch.start, reading.stretch.end)
        self._today = Settings.today(len(naming.aside))
        self._findings = [unmatched_rows_finding(reading.unmatched_share), *findings]
        self._can_fit = self._supported

    def what_if(self, change: Change, force: bool) -> WhatIf:
        naming = self._naming
        settings = self._asked(change)
        with self._within_limits():
            shown = asked.as_shown(settings, change, naming.per_node, self._attempts(self._today))
            if not (replayer := self._usable(force)):
                return WhatIf(**self._fields(settings), settings=shown)
            policies = replayer.model.policies
            settings = asked.sparing(
                policies.never_retried | naming.aside, naming.endpoints, settings, change
            )
            forecast = self._ranges.today
            if policies.are_changed(settings):
                (forecast,) = replayer.detailed_forecast([settings])
            is_set = ~np.isnan(settings.timeout)
            swept = is_set if is_set.any() else ~naming.aside
            sweep = self._sweep(settings, swept) if change.sweep else None
            fields = self._fields(settings, RangedForecast(self._ranges, forecast))
        unknown = np.isnan(policies.timeouts(settings)) & ~naming.aside
        scaled = (settings.scale != 1) | (settings.least_timeout > 0)
        return WhatIf(
            **fields,
            settings=shown,
            sweep=sweep,
            _swept=numbers(self._reference[swept]),
            _changes=describing.changes(policies, settings, naming.flags.edges),
            _moves_unknown=bool((unknown & scaled).any()),
        )

    @abstractmethod
    def _fit(self) -> Fit:
        """Return the fit, and add its tests to the findings."""

    @abstractmethod
    def _tested(self, fitted: Fit) -> Replayer:
        """Return the replayer, and add to the findings how well it gives back the log."""

    @property
    @abstractmethod
    def _timeouts(self) -> np.ndarray:
        """Each edge's timeout today, or NaN."""

    @property
    @abstractmethod
    def _reference(self) -> np.ndarray:
        """Today's timeouts, with the longest answer in place of those that are unknown."""

    @property
    def _supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self._findings)

    @cached_property
    def _fitted(self) -> Fit | None:
        if not self._can_fit:
            return None
        fitted = self._fit()
        # A storm is one thing throughout a report, so an outage too brief for replays to count is not one.
        if not measure(fitted.observed.requests, fitted.scoring).storm:
            incidents = tuple(replace(incident, storm=False) for incident in self.requests.incidents)
            self.requests = replace(self.requests, incidents=incidents)
        return fitted

    @cached_property
    def _replayer(self) -> Replayer:
        assert self._fitted is not None
        return self._tested(self._fitted)

    @cached_property
    def _ranges(self) -> Ranges:
        (today,) = self._replayer.detailed_forecast([self._replayer.today])
        return Ranges(self._replayer, today)

    def _usable(self, force: bool) -> Replayer | None:
        """Return the replayer, unless the log is unsupported and no answer is forced."""
        return self._replayer if self._fitted and (self._supported or force) else None

    def _asked(self, change: Change) -> Settings:
        return asked.of_change(self._naming.flags, change)

    def _attempts(self, settings: Settings) -> tuple[int, ...] | None:
        """Return each node's most attempts at a request."""
        if not self._fitted:
            return None
        most = self._naming.per_node(np.array(self._fitted.policies.attempts(settings)))
        return counts(np.nan_to_num(most, nan=1))  # A client may have no edge in the replayed stretches.

    def _observed(self, ranges: Ranges | None = None) -> Outcome:
        """Return the log's own outcome. Beside advice, its chance of a storm is that of a rerun."""
        if self._fitted:
            stormed = self._replayer.observed.storm
        else:
            stormed = any(incident.ongoing and incident.storm for incident in self.requests.incidents)
        if ranges is None or ranges.in_time is None:
            return self._outcomes.observed(float(stormed))
        # Replays that never have the log's own storm know no better than the log.
        return self._outcomes.observed(max(ranges.today.mean("storm"), stormed / 2), ranges.in_time)

    def _scaled(self, settings: Settings, swept: np.ndarray) -> list[Settings]:
        """Return the settings with each factor of the sweep on the timeouts that are `swept`."""
        unscaled = settings._replace(scale=self._today.scale, least_timeout=0.0)
        timeouts = np.where(swept, self._reference, np.nan)
        return [unscaled._replace(timeout=scale * timeouts) for scale in _SWEEP]

    def _sweep(self, settings: Settings, swept: np.ndarray) -> tuple[SweepPoint, ...]:
        forecasts = self._replayer.detailed_forecast(self._scaled(settings, swept), share=1 / 2)
        return tuple(
            SweepPoint(scale, self._outcomes.predicted(self._ranges, forecast))
            for scale, forecast in zip(_SWEEP, forecasts, strict=True)
        )

    def _sweep_for_chart(self) -> tuple[SweepPoint, ...]:
        """Return a quicker sweep, whose outcomes predict only `requests`, end to end."""
        replayer = self._replayer
        (today,) = replayer.forecast([replayer.today])
        ranges = Ranges(replayer, today)
        forecasts = replayer.forecast(self._scaled(self._today, ~self._naming.aside), share=1 / 6)
        observed = replace(self._observed(), graph=None)
        return tuple(
            SweepPoint(scale, replace(observed, requests=self._outcomes.end_to_end(ranges, forecast)))
            for scale, forecast in zip(_SWEEP, forecasts, strict=True)
        )

    def _about(self) -> dict[str, Any]:
        """Return the fields that every result has."""
        about = self._reading.stretch.about(self._reading.skipped)
        about["warnings"] += describing.warnings(self._reading)
        return about | {"model": "requests" if self._supported else None}

    def _notes(self) -> list[str]:
        return describing.notes_on_stretches(self._reading) if self._can_fit else []

    def _fields(
        self, settings: Settings, ranged: RangedForecast | None = None, findings: Sequence[Finding] = ()
    ) -> dict[str, Any]:
        """Return the fields that `WhatIf` and `Tuning` share."""
        observed = self._observed(ranged.ranges if ranged else None)
        predicted = gain = None
        if ranged:
            predicted = self._outcomes.predicted(*ranged)
            goodputs = predicted.goodput, predicted.low, predicted.high
            gain = Interval(*(goodput - observed.goodput for goodput in goodputs))
            findings = [*findings, *doubts.of_forecast(self._replayer, ranged.forecast, settings)]
        return self._about() | {
            "method": "replay",
            "current_timeout": numbers(self._naming.per_node(self._timeouts)),
            "timeout": numbers(self._naming.per_node(settings.timeouts(self._timeouts))),
            "current_min_timeout": None,
            "min_timeout": None,
            "observed": observed,
            "predicted": predicted,
            "gain": gain,
            "verdict": judge([*self._findings, *findings]),
            "notes": tuple(self._notes()),
            "attempts": self._attempts(settings),
            "_log": self.requests,
            "_graph": self._call_graph,
        }

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except TooManyAttemptsError as error:
            cause = f"{error}; pick a stretch with --from and --to"
            raise InputError(self._trace.name, cause, "replay") from None
