"""Answered, timed out or failed; the timers that fired; and the clock."""

import numpy as np
import polars as pl
import pytest

from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from tests.importers.logs.writers import summary
from tests.importers.tables.samples import events, times, warned


def table(header, *rows):
    return f"start_s,latency_s,{header}\n" + "".join(f"{start}.5,{row}\n" for start, row in enumerate(rows))


@pytest.mark.parametrize(
    ("header", "answered", "timed_out", "failed", "warning"),
    [
        ("status", "304", "524", "429", None),
        ("status", "200 OK", "408", "503 Service Unavailable", None),
        ("status", "200", "499", "500", "client that left"),
        ("status", "200", "504", "0", "may be a timeout"),
        ("status", "OK", "StatusCode.DEADLINE_EXCEEDED", "NOT_FOUND", None),
        ("grpc_status", "OK", "DeadlineExceeded", "ResourceExhausted", None),
        ("code", "0", "4", "14", "gRPC's codes"),
        ("status,grpc_status", "200,0", "200,4", "200,8", "gRPC's codes"),
        ("http_code,error", "200,0", "000,28", "000,7", "curl's codes"),
        ("http_code,exitcode", "200,0", "000,28", "503,0", "curl's codes"),
        ("errno", "0", "110", "111", "errno's codes"),
        ("error", "", "ESOCKETTIMEDOUT", "ECONNREFUSED", None),
        ("error", "none", "net::ERR_TIMED_OUT", "Get http://a/b?timeout=32s: connection refused", None),
        ("error", "ok", "i/o timeout", "dial timeout-svc:80: connection refused", None),
        ("timed_out,status", "no,200", "yes,", "no,503", None),
        ("status,success", "200,true", "504,false", "200,false", None),
    ],
)
def test_three_outcomes(read, header, answered, timed_out, failed, warning):
    trace = read(table(header, f"0.1,{answered}", f"0.9,{timed_out}", f"0.2,{failed}"))
    assert [times(trace, event) for event in ("ack", "timeout", "fail")] == [[0.6], [2.4], [2.7]]
    assert warning is None or warned(trace, warning)


@pytest.mark.parametrize(("header", "cell"), [("timed_out", ""), ("status", ""), ("note", "x")])
def test_no_outcomes_are_not_no_timeouts(read, header, cell):
    trace = read(table(header, f"0.1,{cell}", f"0.2,{cell}"))
    assert trace.metadata["timeouts_shown"] is False
    assert warned(trace, "cannot show whether any timer fired")


def timers_by_node(trace):
    found = {}
    for _, event, node, _, value in events(trace):
        if event == "timeout":
            found.setdefault(node, set()).add(round(value))
    return found


@pytest.mark.parametrize("word", ["timeout", "read timed out"])
def test_two_timers_are_two_nodes(read, word):
    trace = read(table("status", "0.1,ok", "3,ok", *[f"1.001,{word}"] * 2, *[f"6.002,{word}"] * 4))
    assert timers_by_node(trace) == {"client": {6}, "client (1 s timer)": {1}}
    assert len(times(trace, "ack")) == 2


def test_stragglers_do_not_bridge_two_timers():
    random = np.random.default_rng(0)
    lengths = np.r_[
        1 + random.exponential(0.01, 600), 6 + random.exponential(0.1, 400), np.linspace(1, 6, 40)
    ]
    frame = pl.DataFrame({"start_s": np.arange(len(lengths)) / 8, "latency_s": lengths, "status": 504})
    assert len(open_trace(frame, ReadOptions()).nodes) == 2
    spread = frame.with_columns(latency_s=random.uniform(1, 6, len(lengths)))
    assert len(open_trace(spread, ReadOptions()).nodes) == 1


def test_stated_timers_part_all_the_attempts(read):
    trace = read(table("timeout_s,status", "0.1,1,ok", "0.1,1,ok", "1,1,timeout", "0.1,5,ok"))
    assert trace.metadata["nodes"] == {"client": {"timeout": 1}, "client (5 s timer)": {"timeout": 5}}
    assert [row[2] for row in events(trace) if row[1] == "tx"] == [*["client"] * 3, "client (5 s timer)"]


def test_a_timer_that_grows_with_each_retry_leaves_the_request_whole(read):
    rows = "".join(f"{at},1,{at},1,504\n{at + 1},2,{at},2,504\n" for at in (0, 10, 20))
    trace = read("start_s,latency_s,request_id,attempt,status\n" + rows)
    assert (trace.nodes, summary(trace)["requests"]) == (("client",), 3)


def test_a_timeout_of_no_length_has_an_unknown_timer(read):
    rows = ("0.1,", "0,request timeout")
    assert read(table("error", *rows)).metadata["unknown_timers"] == ["client"]
    assert read(table("error", *rows, "2,timeout")).metadata["unknown_timers"] == ["client (unknown timer)"]


@pytest.mark.parametrize(
    ("day", "before", "after", "way"),
    [
        ("2025-03-30", "01:59", "03:00", "forward"),
        ("2025-10-26", "02:59", "02:00", "back"),
        ("2025-11-02", "01:59", "01:00", "back"),
    ],
)
def test_a_change_of_daylight_saving_time_is_undone(read, day, before, after, way):
    spans = [
        (f"{before}:58", f"{before}:58.5"),
        (f"{before}:59", f"{after}:01"),
        (f"{after}:00", f"{after}:00.5"),
    ]
    trace = read("start,end,status\n" + "".join(f"{day} {start},{day} {end},200\n" for start, end in spans))
    assert (times(trace, "tx"), times(trace, "ack")) == ([0, 1, 2], [0.5, 2.5, 3])
    assert warned(trace, way, "clock change of one hour")


def test_an_hour_of_silence_on_another_day_stays(read):
    trace = read("start,latency_s,status\n2025-06-01 01:59:59.5,1,200\n2025-06-01 03:00:00.5,1,200\n")
    assert (times(trace, "tx"), trace.warnings) == ([0, 3601], ())


@pytest.mark.parametrize("columns", [{"event": "tx", "node": "a", "seq": 1}, {"latency_s": 1, "status": 200}])
def test_times_that_are_not_the_seconds_they_seem(columns):
    def opened(time, kind):
        return open_trace(pl.DataFrame({"time": [time], **columns}).cast({"time": kind}), ReadOptions())

    with pytest.raises(InputError, match="float32, in which times this large step by 128 s"):
        opened(1.7e9, pl.Float32)
    with pytest.raises(InputError, match="looks like ms since 1970"):
        opened(1.7e12, pl.Int64)
    assert warned(opened(40_000.5, pl.Float32), "float32", "3.91 ms")
    assert not warned(opened(60.5, pl.Float32), "float32")


def test_a_plain_pile_needs_no_warning(read):
    assert read(table("status", "0.1,ok", *["1.001,timeout", "1.004,timeout"] * 3)).warnings == ()
    assert warned(read(table("status", "0.1,ok", "1.001,timeout")), "--column reply=latency_s")


def test_numbers_beside_a_flag_are_not_guessed_at(read):
    trace = read(table("timed_out,code", "0.1,no,0", "0.1,no,4", "0.1,no,7"))
    assert (len(times(trace, "ack")), trace.warnings) == (3, ())
