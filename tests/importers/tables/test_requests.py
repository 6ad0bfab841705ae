"""What one row a request means."""

import numpy as np
import polars as pl
import pytest

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.reader import read_frame
from tests.importers.tables.samples import REQUEST_EVENTS, REQUESTS, events, times, warned

BODY = REQUESTS.split("\n", 1)[1]
LATE = "client,start_s,end_s,timed_out\na,0,0.1,no\na,1,1.3,yes\na,2,2.5,yes\na,3,3.9,yes\n"


def test_any_two_of_start_end_and_latency(read):
    for columns, cells in (
        ("start_s,end_s", "1,1.5"),
        ("start_s,rtt_s", "1,0.5"),
        ("end_s,rtt_s", "1.5,0.5"),
    ):
        assert events(read(f"client,{columns}\na,{cells}\n")) == [
            (1, "tx", "a", 0, 1),
            (1.5, "ack", "a", 0, None),
        ]


def test_other_names_need_flags(read, refusal):
    content = "wer,wann,dauer,weg,menge\n" + BODY
    assert "among ['wer', 'wann', 'dauer', 'weg', 'menge']; name it with --column start=NAME" in refusal(
        content
    )
    columns = {"client": "Wer", "start": "wann:s", "latency": "dauer:ms", "timed_out": "weg", "size": "menge"}
    assert events(read(content, columns=columns)) == REQUEST_EVENTS
    assert "--column names 'who'" in refusal(content, columns=columns | {"client": "who"})
    assert "'wer' is none of" in refusal(content, columns={"wer": "client"})


def test_rival_columns_are_not_chosen_between(read, refusal):
    content = "host,user,start_s,end_s\nh,u,1,2\n"
    assert "both 'host' and 'user'" in refusal(content)
    assert read(content, columns={"client": "user"}).nodes == ("u",)
    assert read(content, columns={"client": "-"}).nodes == ("client",)


def test_a_timestamp_may_be_the_end(read):
    content = "client,timestamp_s,latency_s,timed_out\na,5,1,no\n"
    assert warned(read(content), "--column end=timestamp_s")
    assert times(read(content, columns={"end": "timestamp_s"}), "tx") == [4]


def test_spread_ends_are_late_replies(read):
    trace = read(LATE)
    assert times(trace, "ack") == [0.1, 1.3, 2.5, 3.9]
    assert times(trace, "timeout") == [1.2, 2.2, 3.2]
    assert warned(trace, "line 3", "'1.3'", "--column gave_up=end_s")


def test_a_flag_settles_the_ending(read):
    gave_up = read(LATE, columns={"gave_up": "end_s"})
    assert (times(gave_up, "ack"), times(gave_up, "timeout"), gave_up.warnings) == (
        [0.1],
        [1.3, 2.5, 3.9],
        (),
    )
    assert times(read(REQUESTS, columns={"reply": "latency_ms"}), "ack") == [0.5125, 1.45, 2.04]


@pytest.mark.parametrize("with_timer", [False, True])
@pytest.mark.parametrize("gives_up", [False, True])
def test_the_ending_is_told_from_many_requests(gives_up, with_timer):
    random = np.random.default_rng(1)
    timer = np.tile([60.0, 90.0], 2000)
    latency = timer * random.uniform(0.3, 1.08, len(timer))
    timed_out = latency > timer
    if gives_up:
        latency[timed_out] = timer[timed_out] + random.exponential(0.3, timed_out.sum())
    columns = {"client": timer, "start_s": np.arange(len(timer)), "rtt_ms": latency, "timed_out": timed_out}
    frame = pl.DataFrame(columns | ({"timeout_ms": timer} if with_timer else {}))
    found = events(read_frame(frame.to_arrow(), "frame", ReadOptions()))
    assert sum(row[1] == "ack" for row in found) == len(timer) - gives_up * timed_out.sum()
    timers = [row[4] for row in found if row[1] == "timeout"]
    assert timers == pytest.approx(timer[timed_out] / 1000, rel=0.05)


@pytest.mark.parametrize("end", ["", "NA", "-1", "0", "inf"])
def test_a_timeout_with_no_reply(read, end):
    trace = read(f"client,start_s,end_s,timed_out,timeout_ms\na,1,{end},1,250\na,2,2.1,0,250\n")
    assert (times(trace, "timeout"), times(trace, "ack")) == ([1.25], [2.1])


def test_a_timer_that_nothing_shows(refusal):
    assert "--column timeout=NAME" in refusal("client,start_s,end_s,timed_out\na,1,,yes\n")


def test_the_timer_tells_the_outcome_where_no_column_does(read):
    trace = read("client,start_s,end_s,timeout_s\na,0.1,0.3,0.2\na,1,1.1,0.2\n")
    assert (times(trace, "timeout"), times(trace, "ack")) == ([0.3], [1.1])


@pytest.mark.parametrize(
    ("header", "answered", "timed_out"),
    [
        ("timeout", "0", "1"),
        ("timeout", "False", "True"),
        ("timed_out", "", "x"),
        ("timed_out", "0.0", "1.0"),
        ("status", "OK", "Timed out."),
        ("status", "304", "504"),
        ("result", "success", "DEADLINE_EXCEEDED"),
        ("error", "", "read: i/o timeout"),
        ("success", "true", "false"),
        ("status,error", "200,", ",ETIMEDOUT"),
        ("code,success", "200,true", "0,false"),
    ],
)
def test_ways_to_say_timed_out(read, header, answered, timed_out):
    trace = read(f"client,start_s,end_s,{header}\na,1,1.1,{answered}\na,2,2.5,{timed_out}\n")
    assert (times(trace, "ack"), times(trace, "timeout")) == ([1.1], [2.5])


def test_an_unknown_outcome_is_refused(refusal):
    assert "line 2, column 'status': '1' is no known status" in refusal(
        "client,start_s,end_s,status\na,1,2,1\n"
    )
    assert "line 3, column 'timed_out': 'maybe'" in refusal(REQUESTS.replace("true", "maybe"))


def test_unusable_rows_are_counted(read):
    trace = read("client,start_s,end_s,status\na,1,2,ok\na,,3,ok\n,3,4,ok\na,5,4,ok\na,6,7,refused\na,7,8,\n")
    assert [row[:2] for row in events(trace)] == [(1, "tx"), (2, "ack"), (6, "tx"), (7, "fail")]
    assert trace.skipped == {
        "requests with no start": 1,
        "requests with no client": 1,
        "requests that end before they start": 1,
        "requests with no outcome": 1,
    }
    assert warned(trace, "line 5", "end before they start")


def test_swapped_ends_are_refused(refusal):
    assert "puts the end before the start" in refusal("client,start_s,end_s\na,2,1\n")


def test_sizes(read, refusal):
    assert "line 3, column 'size': '-800' is a negative size" in refusal(REQUESTS.replace("800", "-800"))
    trace = read(REQUESTS.replace("800", "-"))
    assert events(trace)[2][4] == 1350
    assert warned(trace, "line 3", "median size")
