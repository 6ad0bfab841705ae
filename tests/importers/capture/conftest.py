import pytest

from analyzer.trace.rows import NO_SEQ, Event
from tests.importers.capture.build import pcap
from tests.importers.capture.reading import read_file, save


@pytest.fixture
def read(tmp_path):
    """Read a capture from a file whose name says nothing of its format."""
    return lambda content, **options: read_file(save(tmp_path / "input.dat", content), **options)


@pytest.fixture
def story(read):
    """For each attempt: when it was sent, the attempt that it repeats, and what became of it and when."""

    def tell(talk):
        reading = read(pcap(talk.packets))
        sent = reading.of(Event.TX)
        lines = {
            seq: f"{ms:g}" + f" repeats {before}" * (before != NO_SEQ)
            for seq, ms, before in zip(sent.seq, reading.ms(Event.TX), sent.retry_of.tolist(), strict=True)
        }
        for event in (Event.TIMEOUT, Event.ACK, Event.FAIL):
            for seq, ms in zip(reading.of(event).seq, reading.ms(event), strict=True):
                lines[seq] += f", {event.name.lower()} {ms:g}"
        return list(lines.values())

    return tell
