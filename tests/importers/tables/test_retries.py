"""Attempts joined into requests, failures, and servers."""

import numpy as np
import polars as pl
import pytest

from analyzer.importers import open_trace
from analyzer.importers.convert import convert
from analyzer.importers.options import ReadOptions
from analyzer.trace.rows import NO_SEQ, Event, concatenate

LOG = """start_s,latency_s,client,request_id,attempt,outcome,server
0.0,1.0,a,x,1,timeout,s1
0.1,0.1,b,x,1,ok,s2
0.2,0.01,a,y,1,503,s2
0.3,0.1,a,y,2,ok,s1
1.1,1.0,a,x,2,timeout,s2
2.3,0.2,a,x,3,ok,s1
"""


def opened(tmp_path, text, **columns):
    (path := tmp_path / "log.csv").write_text(text)
    return open_trace(path, ReadOptions(columns=columns))


def links(trace):
    rows = concatenate(list(trace.batches()))
    sent = rows.take(rows.event == Event.TX)
    return {int(a): int(b) for a, b in zip(sent.seq, sent.retry_of, strict=True) if b != NO_SEQ}


@pytest.mark.parametrize(
    ("without", "method"), [((), "id"), (("attempt",), "id"), (("request_id",), "number")]
)
def test_retries_are_linked_by_an_id_or_a_number(tmp_path, without, method):
    trace = opened(tmp_path, LOG, **dict.fromkeys(without, "-"))
    assert links(trace) == {3: 2, 4: 0, 5: 4}
    assert trace.metadata == {"traffic": "requests", "retries": method, "sized": False}
    assert not trace.skipped


def test_a_log_with_neither_says_so(tmp_path):
    trace = opened(tmp_path, LOG, attempt="-", request_id="-", client="-")
    assert (links(trace), trace.metadata["retries"]) == ({}, "none")


def test_ids_of_single_attempts_leave_the_linking_to_numbers(tmp_path):
    text = pl.read_csv(LOG.encode()).with_columns(request_id=pl.int_range(6)).write_csv()
    assert links(opened(tmp_path, text)) == {3: 2, 4: 0, 5: 4}


def test_what_cannot_be_linked_is_counted_and_kept(tmp_path):
    trace = opened(tmp_path, LOG + "3,0.1,a,z,2,ok,s1\n4,0.1,a,y,1,ok,s1\n5,-1,a,w,1,ok,s1\n")
    assert trace.skipped == {
        "requests that end before they start": 1,
    }
    assert any("line 8, column 'attempt'" in text for text in trace.warnings)
    assert links(trace) == {3: 2, 4: 0, 5: 4}


def test_failures_and_servers_survive_convert_and_merge(tmp_path):
    (one := tmp_path / "one.csv").write_text(LOG)
    (other := tmp_path / "other.csv").write_text(LOG.split("\n")[0] + "\n9,0.1,a,q,1,ok,s0\n")
    convert([one, other], tmp_path / "t.parquet", ReadOptions())
    trace = open_trace(tmp_path / "t.parquet", ReadOptions())
    rows = concatenate(list(trace.batches()))
    servers = [trace.servers[index] for index in rows.server[rows.event == Event.TX]]
    assert servers == ["s1", "s2", "s2", "s1", "s2", "s1", "s0"]
    assert rows.time[rows.event == Event.FAIL] == pytest.approx([0.21])
    assert (trace.of_requests, trace.metadata["format"], links(trace)) == (True, 2, {3: 2, 4: 0, 5: 4})


@pytest.mark.parametrize("name", ["bounded", "closed", "pool", "proxy", "tail"])
def test_numbers_alone_link_as_many_as_ids_do(reference_data, name):
    path = reference_data / "requests" / f"{name}.csv.gz"
    by_id, by_number = (open_trace(path, ReadOptions(columns=c)) for c in ({}, {"request_id": "-"}))
    retries = np.count_nonzero(pl.read_csv(path)["attempt"].to_numpy() > 1)
    assert len(links(by_id)) == len(links(by_number)) == retries
    assert len(set(links(by_number).values())) == retries
