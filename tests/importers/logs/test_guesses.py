"""What a file does not state is decided from its data, or else the cause is named with a step that works."""

import json
import random
import re

import polars as pl
import pytest

import analyzer
from tests.importers.logs.writers import EPOCH_MS, JMETER_HEADER, Call, combined, date, summary
from tests.importers.tables.samples import events, times, warned
from tests.requests.logs import service_log

_RANDOM = random.Random(0)
CALLS = sorted(
    (
        Call(EPOCH_MS + 310 * at, *((5000, 504) if at % 10 == 3 else (_RANDOM.randint(20, 900), 200)))
        for at in range(60)
    ),
    key=lambda call: call.end,
)


def is_right(trace):
    found = summary(trace)
    return (found["requests"], found["timeouts"], found["failures"], found["timers"]) == (60, 6, 0, [5])


def log(tail, at_start=False):
    """Apache stamps a line with the request's start, and nginx with its end."""
    return "".join(
        f"{combined(call._replace(took=0) if at_start else call)} {tail(call)}\n" for call in CALLS
    )


NGINX_TAILS = {
    "the time to connect comes first": lambda c: f"0.001 {c.took / 1000:.3f}",
    "the upstream's time comes first": lambda c: (
        f"{'-' if c is CALLS[0] else f'{c.took / 1000:.3f}'} {c.took / 1000:.3f}"
    ),
    "a size looks like a status": lambda c: (
        f"{c.took / 1000:.3f} 192.0.2.1:80 512 {c.took / 1000:.3f} {c.status}"
    ),
    "ingress-nginx before 0.25": lambda c: (
        f"311 {c.took / 1000:.3f} [web] 192.0.2.1:80 0 {c.took / 1000:.3f} {c.status} 4f"
    ),
}


@pytest.mark.parametrize("name", NGINX_TAILS)
def test_nginxs_unnamed_fields_are_told_by_their_values(read, name):
    found = summary(trace := read(log(NGINX_TAILS[name])))
    local = sum(trace.skipped.values())  # A dash for the upstream's time.
    assert (found["requests"] + local, found["timeouts"], found["failures"], found["timers"]) == (
        60,
        6,
        0,
        [5],
    )
    assert local == (name == "the upstream's time comes first")


APACHE_TAILS = {
    "%D": lambda c: c.took * 1000 + 17,
    "%{ms}T": lambda c: c.took,
    "%T/%D": lambda c: f"{c.took // 1000}/{c.took * 1000}",
    "%D %I %O": lambda c: f"{c.took * 1000} {3000 + c.start % 977} 1150",
    "%v took=%D": lambda c: f"shop.example took={c.took * 1000}",
}


@pytest.mark.parametrize("directives", APACHE_TAILS)
def test_apaches_time_taken_is_told_by_the_order_of_its_lines(read, directives):
    content = log(APACHE_TAILS[directives], at_start=True)
    assert is_right(trace := read(content))
    assert warned(trace, "read as the time taken", "--log-format")
    layout = r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\" " + directives
    assert events(read(content, log_format=f'LogFormat "{layout}" timed')) == events(trace)


@pytest.mark.parametrize("tail", [lambda c: "", lambda c: f"{3000 + c.start % 977} 1150", lambda c: 311])
def test_a_log_with_no_durations_gets_each_servers_advice(refusal, tail):
    assert re.search(r"in nginx, add msec=.*; in Apache, add %D", refusal(log(tail, at_start=True)))


def test_the_length_of_nginxs_requests_is_no_time(refusal):
    assert "no field shows how long" in refusal(log(lambda call: 300 + call.start * 37 % 4999))


def test_a_number_in_a_query_is_none_of_nginxs_times(read):
    assert is_right(read(log(APACHE_TAILS["%D"], at_start=True).replace("timeout=5", "lat=52.520")))


def test_apaches_502s_that_pile_up_are_its_proxy_timeout(read):
    assert is_right(read(log(APACHE_TAILS["%D"], at_start=True).replace('" 504 ', '" 502 ')))


def jmeter(calls, stamp, thread):
    return JMETER_HEADER + "".join(
        f"{stamp(c)},{c.took},a,{c.by(200, 'SocketTimeoutException', 503)},m,T {thread(c)},text,"
        f"{c.status == 200},,9,9,1,1,u,0,0,1\n"
        for c in calls
    )


def one_after_another():
    calls = [CALLS[0]]
    for call in CALLS[1:]:
        calls.append(call._replace(start=calls[-1].end + 1))
    return calls


@pytest.mark.parametrize(
    ("calls", "thread", "evidence"),
    [
        (one_after_another(), lambda call: 1, "a thread's samples would otherwise overlap"),
        (CALLS, lambda call: call.start, "requests come at a steady pace"),
    ],
    ids=["one thread", "a thread for each sample"],
)
def test_jmeters_stamps_are_read_as_ends_where_the_log_shows_it(read, calls, thread, evidence):
    as_starts = read(jmeter(calls, lambda call: call.start, thread))
    sorted_starts = read(jmeter(sorted(calls), lambda call: call.start, thread))
    assert (events(sorted_starts), sorted_starts.warnings, as_starts.warnings) == (events(as_starts), (), ())
    content = jmeter(calls, lambda call: call.end, thread)
    assert events(read(content, columns={"end": "timeStamp"})) == events(as_starts)
    assert events(read(content, columns={"start": "timeStamp"})) != events(as_starts)
    assert events(trace := read(content)) == events(as_starts)
    assert warned(trace, evidence, "--column start=timeStamp")


def test_jmeters_threads_that_pause_show_ends_by_their_gaps(read):
    draw, calls = random.Random(0), []
    for thread in range(20):
        start = EPOCH_MS + draw.randrange(3000)
        for _ in range(10):
            calls.append((Call(start, took := draw.randint(20, 900), 200), thread))
            start += took + draw.randint(1000, 1500)
    threads, in_order = dict(calls), sorted(dict(calls), key=lambda call: call.end)
    right = events(read(jmeter(in_order, lambda call: call.start, threads.get)))
    assert events(read(jmeter(sorted(threads), lambda call: call.start, threads.get))) == right
    assert events(trace := read(jmeter(in_order, lambda call: call.end, threads.get))) == right
    assert warned(trace, "slow requests have late stamps")


@pytest.mark.parametrize("attempts", [1, 2])
def test_a_tables_timestamp_is_read_as_the_end_where_the_log_shows_it(read, attempts):
    """The server pauses for 8 s. Retries show the ends, and so does the hole that the pause leaves."""
    log = service_log(60, speed=[(20, 8, 0.001)], attempts=attempts, timeout=3.0)
    log = log.with_columns(start_s=pl.col("start_s").round(3), latency_s=pl.col("latency_s").round(3))
    log = log.with_columns(end_s=(pl.col("start_s") + pl.col("latency_s")).round(3))
    for stamp, other, meaning in (("start_s", "end_s", "started"), ("end_s", "start_s", "ended")):
        trace = read(log.sort(stamp).drop(other).rename({stamp: "timestamp_s"}).write_csv())
        assert times(trace, "tx") == pytest.approx(sorted(log["start_s"]), abs=1e-4, rel=0)
        assert warned(trace, f"is read as when the request {meaning}")


@pytest.mark.parametrize(("unit", "factor"), [("s", 0.001), ("ms", 1), ("us", 1000), ("ns", 10**6)])
def test_a_latencys_unit_shows_in_the_order_of_the_rows_or_in_the_timers(read, unit, factor):
    rows = [f"{date(call.start)},{call.took * factor:.4f},{call.status}" for call in CALLS]
    in_order = "start,latency,status\n" + "".join(f"{row}\n" for row in rows)
    with_timers = "start,latency,status,timeout_s\n" + "".join(f"{row},5\n" for row in sorted(rows))
    for content in (in_order, with_timers):
        assert is_right(trace := read(content))
        assert warned(trace, f"is read as {unit}, since")


def test_a_unit_that_nothing_shows_is_asked_for_and_the_flag_works(read, refusal):
    content = "start,latency,status\n" + "".join(
        f"{date(call.start)},{call.took * 10**6},{call.status}\n" for call in sorted(CALLS)
    )
    assert "--time-unit ns" in refusal(content)
    assert is_right(read(content, time_unit="ns"))
    assert is_right(read(content.replace("latency", "event.duration")))


def test_a_log_with_its_newest_line_first_gives_the_same(read):
    lines = log(lambda call: f"{call.took / 1000:.3f}").splitlines(keepends=True)
    assert events(read("".join(reversed(lines)))) == events(read("".join(lines)))


def test_the_exports(reference_data):
    folder = reference_data / "exports"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if "exit" in case["right"]:
            with pytest.raises(analyzer.InputError, match=case["and_an_error_with"]):
                analyzer.analyze(folder / name)
            continue
        report = analyzer.analyze(folder / name, replay=False).to_dict()
        for key, right in case["right"].items():
            part, field, *of_advice = key.split(".")
            assert of_advice or report[part][field] == pytest.approx(
                right, rel=0.05 * (part == "parameters")
            ), name
