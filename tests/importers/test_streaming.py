"""A long log is read in pieces, and gives what it would if it were read whole."""

import numpy as np
import polars as pl
import pytest

from analyzer.importers.attempts import sorter
from analyzer.importers.tables import chunk, delimited, text
from analyzer.trace.rows import concatenate
from tests.importers.logs.writers import summary
from tests.importers.tables.samples import times


@pytest.fixture
def in_pieces(monkeypatch):
    def switch():
        monkeypatch.setattr(text, "BLOCK_BYTES", 6000)
        monkeypatch.setattr(chunk, "CHUNK_ROWS", 200)
        monkeypatch.setattr(delimited, "_SAMPLE_ROWS", 20)
        monkeypatch.setattr("analyzer.support.spool.MEMORY_BYTES", 10_000)
        monkeypatch.setattr(sorter, "BLOCK_ROWS", 64)
        monkeypatch.setattr(sorter, "WINDOW_ROWS", 256)

    return switch


def attempts():
    random = np.random.default_rng(0)
    rows = []
    for request, start in enumerate(np.cumsum(random.exponential(0.02, 1000))):
        client = "ab"[request % 2] if request < 900 else "late"
        for number in (1, 2, 3):
            status, took = [(200, random.uniform(0.01, 0.3)), (504, 1.0), (503, 0.01)][
                random.choice(3, p=[0.7, 0.2, 0.1])
            ]
            rows.append(
                (
                    round(start, 3),
                    round(start + took, 3),
                    client,
                    f"r{request}",
                    number,
                    status,
                    f"s{number}",
                    9,
                )
            )
            start += took + 0.1
            if status == 200:
                break
    names = ["start_s", "end_s", "client", "request_id", "attempt", "status", "server", "size"]
    return pl.DataFrame(rows, names, orient="row").with_columns(pl.col("start_s", "end_s") + 0.0001)


ORDERS = {
    "by end": lambda rows: rows.sort("end_s").write_csv(),
    "by client": lambda rows: rows.sort("client").write_csv(),
    "shuffled": lambda rows: rows.sample(fraction=1, shuffle=True, seed=1).write_csv(),
    "ids alone": lambda rows: rows.drop("attempt").write_csv(),
    "JSON Lines": lambda rows: rows.write_ndjson(),
    "a key that comes late": lambda rows: (
        rows.head(900).drop("server").write_ndjson() + rows.slice(900).write_ndjson()
    ),
    "gaps and totals": lambda rows: rows.write_csv().replace(",r700,1,", ",r700,NA,") + "Total,,,,,,,9000\n",
}


@pytest.mark.parametrize("order", ORDERS)
def test_pieces_give_the_same_trace(read, in_pieces, order):
    content = ORDERS[order](attempts())
    whole = read(content)
    in_pieces()
    pieces = read(content)
    assert summary(whole)["requests"] == 1000
    for name in ("nodes", "servers", "metadata", "skipped", "warnings", "rows"):
        assert getattr(pieces, name) == getattr(whole, name)
    one, other = (concatenate(list(trace.batches())).in_time_order() for trace in (whole, pieces))
    np.testing.assert_equal(tuple(one), tuple(other))


def test_numbers_alone_link_across_pieces(read, in_pieces):
    in_pieces()
    trace = read(attempts().drop("request_id").write_csv())
    assert (summary(trace)["requests"], trace.skipped) == (1000, {})


def test_a_fault_in_a_late_piece_has_its_line(refusal, in_pieces):
    in_pieces()
    assert "line 1,202, column 'start_s': 'soon'" in refusal(
        attempts().head(1200).write_csv() + "soon,1,a,r,1,200,s,9\n" * 2
    )


def test_a_late_piece_may_overturn_the_order_of_a_date(read, in_pieces):
    in_pieces()
    days = ["01/12/2024"] * 1000 + ["01/13/2024"] * 1000
    trace = read("start,latency_s,status\n" + "".join(f"{day} 10:00:00.5,1,200\n" for day in days))
    assert set(times(trace, "tx")) == {0, 86400}
