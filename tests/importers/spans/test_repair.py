"""Each step of repair, on spans for which the plain reading is wrong."""

import json
from dataclasses import replace

import pytest

from analyzer.support import limits
from analyzer.trace.spans import Ending, Visibility
from tests.importers.spans.writers import Span, otlp, requests, zipkin


def calls(trace):
    """Each attempt's caller, callee, ending, and whether it is a retry."""
    spans = trace.spans
    names, attempts = [spans.services[at] for at in spans.service_of], spans.attempts
    callers = spans.visits.operation[attempts.visit]
    columns = zip(callers, attempts.operation, attempts.ending, attempts.previous, strict=True)
    return [
        f"{names[caller]}:{names[callee]} {Ending(ending).name.lower()}{' again' * bool(previous >= 0)}"
        for caller, callee, ending, previous in columns
    ]


ROOT = Span(1, 0, "a", "SERVER", 0, 1000)


def test_repeats_count_once(read):
    trace = read(otlp(requests() + requests()[:4]))
    assert (len(calls(trace)), trace.spans.repairs) == (6, {"repeats": 4})


def test_parts_are_merged_and_zipkins_shared_ids_are_parted(read):
    spans = [
        ROOT,
        Span(2, 1, "a", "CLIENT", 10, 90),
        Span(2, 1, "b", "SERVER", 20, 80),
        Span(3, 2, "b", "CLIENT", 30, 40),
    ]
    part = {
        key: value for key, value in zipkin(spans[3]).items() if key in ("traceId", "id", "localEndpoint")
    }
    trace = read(json.dumps([*map(zipkin, spans), part | {"tags": {"error": "refused"}}]))
    assert (calls(trace), trace.spans.repairs) == (["a:b answered", "b:unknown failed"], {"parts": 1})


def test_a_client_span_around_others_is_their_call_but_phases_are_no_attempts(read):
    spans = [
        ROOT,
        Span(2, 1, "a", "CLIENT", 10, 500, "Table.Get"),
        Span(3, 2, "a", "CLIENT", 10, 210, error="timeout"),
        Span(4, 2, "a", "CLIENT", 300, 500),
        Span(5, 4, "a", "CLIENT", 300, 301, "http.getconn"),
        Span(6, 4, "b", "SERVER", 310, 490),
    ]
    trace = read(otlp(spans))
    assert calls(trace) == ["a:b timed_out", "a:b answered again"]
    assert trace.spans.repairs == {"nested client spans": 2}


def test_kinds_follow_from_the_services(read):
    trace = read(otlp([replace(span, kind="") for span in requests()]))
    assert calls(trace) == calls(read(otlp(requests())))


def test_a_missing_parent_makes_no_further_request(read):
    spans = [span for span in requests() if (span.trace, span.id) not in ((1, 2), (2, 1))]
    trace = read(otlp(spans))
    assert (trace.spans.visits.entry.sum(), trace.spans.repairs) == (5, {"missing parents": 2})


@pytest.mark.parametrize("skew", [-70, 5000])
def test_a_skewed_clock_is_set_right(read, skew):
    spans = requests()
    skewed = [
        replace(span, start=span.start + skew, end=span.end + skew) if span.service == "db" else span
        for span in spans
    ]
    found, right = (read(otlp(each)).spans for each in (skewed, spans))
    assert found.visits.start == pytest.approx(right.visits.start)
    assert found.repairs == {"skewed clocks": 6}


def test_attempts_inside_one_span_are_split_at_its_timer(read):
    spans = [
        ROOT,
        Span(2, 1, "a", "CLIENT", 0, 600, error="Max retries exceeded: Read timed out. (read timeout=0.3)"),
        Span(3, 2, "b", "SERVER", 1, 700),
        Span(4, 2, "b", "SERVER", 450, 900),
    ]
    trace = read(otlp(spans))
    attempts = trace.spans.attempts
    assert calls(trace) == ["a:b timed_out", "a:b timed_out again"]
    assert (attempts.start.tolist(), attempts.end.tolist()) == ([0, 0.3], [0.3, 0.6])
    assert set(attempts.shown) == {Visibility.HIDDEN}


def test_a_cancellation_is_a_timeout_unless_the_caller_had_left(read):
    spans = [
        ROOT,
        Span(2, 1, "a", "CLIENT", 0, 500, error="CancelledError"),
        Span(3, 2, "b", "SERVER", 1, 501),
        Span(4, 3, "b", "CLIENT", 9, 501, error="CancelledError", tags={"server.address": "c"}),
    ]
    assert calls(read(otlp(spans))) == ["a:b timed_out", "b:c cancelled"]


def test_a_504_is_the_callees_failure_if_it_has_spans(read):
    late = {"http.status_code": "504"}
    spans = [
        ROOT,
        Span(2, 1, "a", "CLIENT", 0, 502, tags=late),
        Span(3, 2, "envoy", "SERVER", 1, 501, tags=late | {"response_flags": "UT"}),
        Span(4, 3, "envoy", "CLIENT", 1, 501, tags={"http.status_code": "0", "upstream_cluster": "c"}),
    ]
    assert calls(read(otlp(spans))) == ["a:envoy failed", "envoy:c timed_out"]


def test_addresses_are_replicas_unless_they_are_called_in_turn(read):
    def call(trace, own, port):
        tags = {"url.full": f"http://10.0.0.1:{port}/x"}
        return Span(
            own, 1, "a", "CLIENT", 100 * trace + 10 * own, 100 * trace + 10 * own + 5, tags=tags, trace=trace
        )

    either = [call(trace, 2, 80 + trace % 2) for trace in range(1, 9)]
    both = [call(trace, own, 78 + own) for trace in range(1, 9) for own in (2, 3)]
    assert [len(read(otlp(spans)).spans.services) for spans in (either, both)] == [2, 3]


def test_impossible_spans_are_counted(read, refusal, monkeypatch):
    monkeypatch.setattr(limits, "SPAN_DEPTH", 5)
    circle = [Span(10 + at, 10 + (at + 1) % 3, "a", "CLIENT", 0, 9) for at in range(3)]
    deep = [Span(20 + at, 19 + at if at else 1, "shop", "INTERNAL", 0, 9) for at in range(7)]
    trace = read(otlp([*requests(), *circle, *deep, Span(40, 1, "shop", "CLIENT", 9, 0)]))
    assert (len(calls(trace)), list(trace.skipped.values())) == (6, [3, 2, 1])
    assert "own ancestors" in refusal(otlp(circle))
    monkeypatch.setattr(limits, "SERVICES", 1)
    assert "more services than the limit of 1" in refusal(otlp(requests()))
