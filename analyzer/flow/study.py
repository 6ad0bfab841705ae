"""The one pass over a trace that each of the flow model's answers starts from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from analyzer.common.audit import floats
from analyzer.common.messages import MessageAudit, MessageTally
from analyzer.common.model import Setup
from analyzer.flow import verdict
from analyzer.flow.model.system import TooManyEventsError
from analyzer.flow.rebuild.fluid import rebuild_fluid
from analyzer.flow.rebuild.given import Given, gather
from analyzer.flow.rebuild.packets import rebuild_packets
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.senders.rebuild import TooLongError, read_senders
from analyzer.support.errors import InputError
from analyzer.support.plain import numbers
from analyzer.support.units import show_duration
from analyzer.trace.trace import Trace


class Study:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        given = gather(trace, setup.parameters)
        self.audit: MessageAudit | None = None
        try:
            self.rebuilt = read_senders(trace, setup, given, self._as_rate(trace, setup, given), True)
        except TooLongError as error:
            setup = replace(setup, until=error.until)
            rebuilt = read_senders(trace, setup, given, self._as_rate(trace, setup, given), False)
            warning = (
                f"The log is long, so only its first {show_duration(rebuilt.duration)} were analysed. "
                "--from and --to pick another stretch."
            )
            self.rebuilt = replace(rebuilt, warnings=(*rebuilt.warnings, warning))
        if self.audit and self.rebuilt.recording:
            seen = ~np.isnan(floats(self.audit.backoff))
            backoff = np.where(seen, self.rebuilt.path.system.senders["timer_backoff"], np.nan)
            delivered = numbers(self.rebuilt.delivered)
            self.audit = replace(self.audit, delivered_bytes=delivered, backoff=numbers(backoff))
        self.findings = [*verdict.of_protocol(trace), *verdict.of_trace(self.rebuilt)]

    def _as_rate(self, trace: Trace, setup: Setup, given: Given) -> Rebuilt:
        """The trace, if its nodes keep the paper's rate. For a packet log, this also sets the audit."""
        if trace.fluid:
            with within_limits(trace.name):
                return rebuild_fluid(trace, given, setup.since, setup.until)
        rebuilt, tally = rebuild_packets(trace, given, setup.since, setup.until, lambda: MessageTally(trace))
        self.audit = tally.finish(rebuilt.start, rebuilt.end)
        return rebuilt

    @property
    def supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self.findings)

    def forecaster(self, effort: int = 1) -> Forecaster:
        """Replay today's timeouts, and add to the findings whether that reproduces the trace."""
        forecaster = Forecaster(self.rebuilt, effort)
        self.findings.extend(verdict.of_replay(forecaster.reproduction))
        return forecaster


@contextmanager
def within_limits(source: str) -> Iterator[None]:
    try:
        yield
    except TooManyEventsError as error:
        raise InputError(source, f"{error}; pick a stretch with --from and --to", "replay") from None
