"""The join of rows into attempts, where its blocks and batches end."""

import numpy as np
import pytest

from analyzer.trace import attempts
from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, make_rows


def joined(batches):
    reader = attempts.AttemptReader(batches, keep_stopped=True)
    found = attempts.Attempts(*map(np.concatenate, zip(*reader, strict=True)))
    assert not reader.skipped()
    return found


@pytest.mark.parametrize("alike", [2, 700, 5000])
def test_an_ack_may_stand_before_its_tx_of_the_same_time(alike):
    seq = np.arange(10_000)
    time = np.tile(seq // alike, 2)
    order = np.argsort(time, kind="stable")
    events = np.repeat([Event.ACK, Event.TX], len(seq))
    found = joined([make_rows(time[order], events[order], node=0 * order, seq=np.tile(seq, 2)[order])])
    assert found.seq.tolist() == seq.tolist()
    assert found.acked.tolist() == (seq // alike).tolist()


@pytest.mark.parametrize(
    ("event", "columns", "changed"),
    [
        (Event.TX, {"retry_of": [3], "server": [1]}, {"retry_of": (100, 3), "server": (100, 1)}),
        (Event.TX, {"weight": [4]}, {"weight": (100, 4)}),
        (Event.FAIL, {}, {"stopped": (99, 100)}),
        (Event.CANCEL, {}, {"stopped": (99, 100), "cancelled": (99, True)}),
    ],
)
def test_a_column_that_turns_up_late_is_blank_before(monkeypatch, event, columns, changed):
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", 16)
    monkeypatch.setattr(attempts, "PATIENCE", 1)

    def sent(first, stop):
        seq = np.arange(first, stop)
        return make_rows(seq, np.full(len(seq), Event.TX), node=0 * seq, seq=seq)

    late = make_rows([100], [event], node=[0], seq=[100 if event == Event.TX else 99], **columns)
    found = joined([sent(0, 50), sent(50, 100), late, sent(101, 400)])
    blanks = {"retry_of": NO_SEQ, "server": NO_NODE, "weight": 1.0, "stopped": np.nan, "cancelled": False}
    for name, blank in blanks.items():
        expected = np.full(399 + (event == Event.TX), blank)
        if name in changed:
            np.put(expected, *changed[name])
        np.testing.assert_array_equal(getattr(found, name), expected, name)
