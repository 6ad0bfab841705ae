"""What a file does not state is decided from its data, or else the cause is named with a step that works."""

import json
import random
import re

import pytest

import analyzer
from tests.importers.logs.writers import EPOCH_MS, JMETER_HEADER, Call, combined, date, summary
from tests.importers.tables.samples import events, warned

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
    assert is_right(read(log(NGINX_TAILS[name])))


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


def test_jmeters_stamps_are_in_doubt_if_a_threads_samples_would_overlap(read):
    calls = [CALLS[0]]
    for call in CALLS[1:]:
        calls.append(call._replace(start=calls[-1].end + 1))
    as_starts = read(jmeter(calls, lambda call: call.start, lambda call: 1))
    content = jmeter(calls, lambda call: call.end, lambda call: 1)
    assert warned(read(content), "a thread's samples overlap", "--column end=timeStamp")
    assert (events(read(content, columns={"end": "timeStamp"})), as_starts.warnings) == (
        events(as_starts),
        (),
    )


def test_jmeters_stamps_are_in_doubt_if_the_rows_are_in_their_order(read):
    as_starts = read(jmeter(CALLS, lambda call: call.start, lambda call: call.start))
    content = jmeter(CALLS, lambda call: call.end, lambda call: call.start)
    assert warned(read(content), "--column end=timeStamp")
    followed = read(content, columns={"end": "timeStamp"})
    assert (events(followed), followed.warnings, as_starts.warnings) == (events(as_starts), (), ())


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
