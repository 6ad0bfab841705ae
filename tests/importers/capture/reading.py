"""What a capture was read as, in terms that a test can state."""

from dataclasses import dataclass

import numpy as np

from analyzer.importers.capture.reader import Capture, read_captures
from analyzer.importers.options import ReadOptions
from analyzer.tcp.tally import TcpTally
from analyzer.tcp.timer_rows import TimerRows
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate
from tests.importers.capture.build import EPOCH, Connection, pcap


@dataclass
class Reading:
    capture: Capture
    rows: Rows

    @property
    def nodes(self):
        return self.capture.trace.nodes

    @property
    def skipped(self):
        return self.capture.trace.skipped

    @property
    def warnings(self):
        return " ".join(self.capture.trace.warnings)

    def of(self, event):
        return self.rows.take(self.rows.event == event)

    def ms(self, event):
        """The times of these rows, on the clock of `Connection`."""
        return np.round(1000 * (self.of(event).time + (self.capture.trace.origin - EPOCH)), 1).tolist()

    @property
    def sizes(self):
        return self.of(Event.TX).size.tolist()

    @property
    def causes(self):
        """Of the transmissions that have one, in order."""
        return [Cause(cause).name.lower() for cause in self.of(Event.TX).cause if cause]

    @property
    def acked(self):
        """For each transmission, the time of its ACK or None."""
        times = dict(zip(self.of(Event.ACK).seq.tolist(), self.ms(Event.ACK), strict=True))
        return [times.get(seq) for seq in self.of(Event.TX).seq.tolist()]

    @property
    def waits(self):
        """The cause and the milliseconds of each `wait` row."""
        rows = self.of(Event.WAIT)
        return [
            (Cause(why).name.lower(), round(1000 * wait))
            for why, wait in zip(rows.cause, rows.value, strict=True)
        ]

    @property
    def timers(self):
        return np.round(1000 * self.of(Event.TIMEOUT).value).tolist()


def save(path, content):
    """`content` is a file's bytes, a `Connection` or a list of packets."""
    content = content.packets if isinstance(content, Connection) else content
    path.write_bytes(content if isinstance(content, bytes) else pcap(content, snap=128))
    return path


def read_file(path, **options):
    (capture,) = read_captures([path], ReadOptions(**options))
    rows = concatenate(list(capture.trace.batches()))
    assert len(rows.time) == capture.trace.rows
    return Reading(capture, rows)


def summary(reading):
    """Segments, bytes, resends, bytes delivered, and the longest round trip in ms."""
    trace = reading.capture.trace
    assert "distant_hosts" not in trace.metadata
    tally = TcpTally(len(trace.nodes))
    for attempts in AttemptReader(TimerRows(trace.batches(), {})):
        tally.add(attempts)
    resends = int((reading.of(Event.TX).retry_of != NO_SEQ).sum())
    longest_rtt = round(1000 * tally.round_trips.longest().max(), 1)
    return len(reading.sizes), sum(reading.sizes), resends, tally.flows["delivered"].sum(), longest_rtt


LOSSY = (12, 1200, 2, 1000, 20)
"""The summary of `build.lossy`."""
