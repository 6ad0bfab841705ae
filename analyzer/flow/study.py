"""The one pass over a trace that every command starts from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from analyzer import tcp as timers
from analyzer.flow import verdict
from analyzer.flow.rebuild.fluid import rebuild_fluid
from analyzer.flow.rebuild.given import gather
from analyzer.flow.rebuild.packets import rebuild_packets
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.simulators.ledger import TooManyEventsError
from analyzer.flow.verdict import Finding
from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.support.units import parse_duration
from analyzer.trace.trace import Trace, in_time_order


@dataclass(frozen=True)
class Reading:
    """How to read a trace."""

    parameters: Parameters = field(default_factory=Parameters)
    options: ReadOptions = field(default_factory=ReadOptions)
    since: float | str | None = None
    until: float | str | None = None
    current_min_timeout: float | str = timers.LINUX_MIN_TIMEOUT


@dataclass
class Study:
    rebuilt: Rebuilt
    audit: timers.TimerAudit | None
    findings: list[Finding]
    current_min_timeout: float

    @property
    def supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self.findings)

    def forecaster(self, effort: int = 1) -> Forecaster:
        """Replay today's timeouts, and add to the findings whether that reproduces the trace."""
        forecaster = Forecaster(self.rebuilt, effort)
        self.findings.extend(verdict.of_replay(forecaster.reproduction))
        return forecaster


def study(source: Any, reading: Reading) -> Study:
    trace = source if isinstance(source, Trace) else open_trace(source, reading.options)
    given = gather(trace, reading.parameters)
    since, until = duration(reading.since, "--from", trace.name), duration(reading.until, "--to", trace.name)
    minimum = duration(reading.current_min_timeout, "--current-min-timeout", trace.name) or 0.0

    def read(ordered: Trace) -> tuple[Rebuilt, timers.TimerAudit | None]:
        if ordered.fluid:
            return rebuild_fluid(ordered, given, since, until), None
        rebuilt, auditor = rebuild_packets(
            ordered, given, since, until, lambda: timers.auditor(ordered, current_min_timeout=minimum)
        )
        return rebuilt, auditor.finish(rebuilt.start, rebuilt.end)

    rebuilt, audit = in_time_order(trace, read)
    return Study(rebuilt, audit, [*verdict.of_trace(rebuilt), *verdict.of_audit(audit)], minimum)


def duration(value: float | str | None, name: str, source: str) -> float | None:
    try:
        return None if value is None else parse_duration(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None


@contextmanager
def within_limits(source: str) -> Iterator[None]:
    try:
        yield
    except TooManyEventsError as error:
        raise InputError(source, f"{error}; pick a stretch with --from and --to", "replay") from None
