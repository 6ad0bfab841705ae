"""The timer audit: what the timeouts of a packet log were and cost, and what other timers would have done.

It needs no model of the sender, so it holds where the fluid model does not, as for TCP.
"""

from analyzer.common.messages import MessageTally
from analyzer.results.audit import LINUX_MIN_TIMEOUT, Cost, TimerAudit, TimerOutcome, TimerPrediction
from analyzer.tcp.advice import advise
from analyzer.tcp.audit import TcpTally
from analyzer.tcp.prediction import predict
from analyzer.trace.attempts import Attempts
from analyzer.trace.trace import Trace

__all__ = ["Auditor", "Cost", "TimerAudit", "TimerOutcome", "TimerPrediction", "auditor", "predict"]


class Auditor:
    """Takes a trace's attempts batch by batch, in order."""

    def __init__(self, tally: TcpTally | MessageTally, current_min_timeout: float) -> None:
        self._tally = tally
        self._current_min_timeout = current_min_timeout

    def add(self, attempts: Attempts) -> None:
        self._tally.add(attempts)

    def finish(self, start: float, end: float) -> TimerAudit:
        return advise(self._tally.finish(start, end), self._current_min_timeout)


def auditor(trace: Trace, *, current_min_timeout: float = LINUX_MIN_TIMEOUT) -> Auditor:
    """`current_min_timeout` is the TCP senders' minimum timeout while the trace was recorded."""
    if trace.tcp:
        return Auditor(TcpTally(trace, current_min_timeout), current_min_timeout)
    return Auditor(MessageTally(trace), current_min_timeout)
