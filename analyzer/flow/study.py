"""The one pass over a trace that each of the flow model's answers starts from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from analyzer.common.messages import MessageAudit, MessageTally
from analyzer.common.model import Setup
from analyzer.flow import verdict
from analyzer.flow.model.system import TooManyEventsError
from analyzer.flow.rebuild.fluid import rebuild_fluid
from analyzer.flow.rebuild.given import gather
from analyzer.flow.rebuild.packets import rebuild_packets
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.senders.rebuild import read_senders
from analyzer.support.errors import InputError
from analyzer.support.plain import numbers
from analyzer.trace.trace import Trace


class Study:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        given = gather(trace, setup.parameters)
        self.audit: MessageAudit | None = None
        if trace.fluid:
            with within_limits(trace.name):
                self.rebuilt = rebuild_fluid(trace, given, setup.since, setup.until)
        else:
            self.rebuilt, tally = rebuild_packets(
                trace, given, setup.since, setup.until, lambda: MessageTally(trace)
            )
            self.audit = tally.finish(self.rebuilt.start, self.rebuilt.end)
        self.rebuilt = read_senders(trace, setup, given, self.rebuilt)
        if self.audit and self.rebuilt.recording:
            self.audit = replace(self.audit, delivered_bytes=numbers(self.rebuilt.delivered))
        self.findings = [*verdict.of_protocol(trace), *verdict.of_trace(self.rebuilt)]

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
