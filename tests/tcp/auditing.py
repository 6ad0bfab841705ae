from analyzer.tcp import auditor
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.stretch import Stretch


def audit_of(trace, **choices):
    stretch, tally = Stretch(trace), auditor(trace, **choices)
    for attempts in AttemptReader(stretch):
        tally.add(attempts)
    return tally.finish(stretch.start, stretch.end)
