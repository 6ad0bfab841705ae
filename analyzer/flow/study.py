"""Fits the flow model to a trace, once, for all of its answers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from analyzer.common.audit import floats
from analyzer.common.messages import MessageAudit
from analyzer.common.model import Setup
from analyzer.flow import verdict
from analyzer.flow.fit.fluid import fit_fluid_log
from analyzer.flow.fit.given import GivenParameters, read_given
from analyzer.flow.fit.packets import fit_packet_log
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.system import TooManyEventsError
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.senders import long_logs
from analyzer.flow.senders.fit import SenderFitter
from analyzer.support.errors import InputError
from analyzer.support.plain import numbers
from analyzer.trace.trace import Trace


class Study:
    """A trace's fit, the audit of its timers, and the findings of the tests on that fit."""

    def __init__(self, trace: Trace, setup: Setup) -> None:
        given = read_given(trace, setup.parameters)
        self.audit: MessageAudit | None = None
        self.findings = list(verdict.of_protocol(trace))
        self.fit = self._as_rate(trace, setup, given)
        fitter = SenderFitter(trace, setup, given, self.fit)
        if fitter.applies():
            self._fit_real_senders(fitter, trace, setup, given)
        self.findings += verdict.of_trace(self.fit)

    def _fit_real_senders(
        self, fitter: SenderFitter, trace: Trace, setup: Setup, given: GivenParameters
    ) -> None:
        """Replace the fit by one of real senders, on a typical stretch if the log is too long to hold."""
        as_rate = self.fit
        if as_rate.packet_count > long_logs.MOST_PACKETS:
            long_log = long_logs.LongLog(as_rate)
            setup = replace(setup, since=long_log.since, until=long_log.until)
            as_rate = self._as_rate(trace, setup, given)
            as_rate = replace(as_rate, warnings=(*as_rate.warnings, long_log.warning()))
            self.findings.append(long_log.finding())
        self.fit = fit = fitter.fit(as_rate, setup)
        assert self.audit is not None  # Every packet log has one.
        shows_backoff = ~np.isnan(floats(self.audit.backoff))
        backoff = np.where(shows_backoff, fit.path.system.senders["timer_backoff"], np.nan)
        self.audit = replace(self.audit, delivered_bytes=numbers(fit.delivered), backoff=numbers(backoff))

    def _as_rate(self, trace: Trace, setup: Setup, given: GivenParameters) -> FlowFit:
        """Return the fit of nodes that keep the paper's rate. For a packet log, this also sets the audit."""
        if trace.fluid:
            with within_limits(trace.name):
                return fit_fluid_log(trace, given, setup.since, setup.until)
        fit, self.audit = fit_packet_log(trace, given, setup.since, setup.until)
        return fit

    @property
    def supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self.findings)

    def answers(self, force: bool) -> bool:
        """Return whether derivatives and predictions are given, by the findings so far."""
        return force or self.supported

    def forecaster(self, effort: int = 1) -> Forecaster:
        """Replay today's timeouts, and add to the findings whether that reproduces the trace."""
        forecaster = Forecaster(self.fit, effort)
        self.findings.extend(verdict.of_replay(forecaster.reproduction))
        return forecaster


@contextmanager
def within_limits(source: str) -> Iterator[None]:
    """Turn a run that is too large into an error for the user."""
    try:
        yield
    except TooManyEventsError as error:
        raise InputError(source, f"{error}; pick a stretch with --from and --to", "replay") from None
