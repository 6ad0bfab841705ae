"""Each tool's log is told by its content, and means what the tool meant."""

import csv
import io
import json
import re
from pathlib import Path

import polars as pl
import pytest

from analyzer.importers import open_trace
from analyzer.importers.logs import catalogue
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from tests.conftest import ROOT
from tests.importers.logs.writers import (
    CALLS,
    JMETER_HEADER,
    LOGS,
    RIGHT,
    combined,
    date,
    lines,
    otlp,
    summary,
)
from tests.importers.tables.samples import times, warned


@pytest.mark.parametrize("name", LOGS)
def test_each_format(read, name):
    trace = read(LOGS[name])
    assert summary(trace) == RIGHT
    assert trace.metadata["source_format"] == name.partition(",")[0]
    assert trace.metadata["blind_spots"]
    assert (trace.skipped, trace.warnings) == ({}, ())
    assert "SECRET" not in repr((trace.nodes, trace.servers, trace.metadata))


@pytest.mark.parametrize(
    "name", ["JMeter CSV", "k6 JSON", "nginx access log", "HAProxy HTTP log", "OTLP JSON (client spans)"]
)
def test_unreadable_lines_are_counted_and_not_quoted(read, name):
    rows = LOGS[name].splitlines(keepends=True)
    trace = read("".join([*rows[:3], '{"SECRET, "x\n', *rows[3:], rows[-1][:25]]))
    assert summary(trace) == RIGHT
    assert trace.skipped == {"lines that cannot be read": 1, "cut last line": 1}
    assert warned(trace, "line 4 cannot be read")
    assert "SECRET" not in repr(trace.warnings)


def test_a_bad_cell_costs_only_its_line(read):
    trace = read(LOGS["vegeta JSON"].replace(date(CALLS[0].start), "yesterday"))
    assert (summary(trace)["requests"], trace.skipped) == (11, {"lines that cannot be read": 1})


def test_flags_beat_the_format(read, refusal):
    content = LOGS["JMeter CSV"]
    assert len(read(content, columns={"client": "threadName"}).nodes) == 12
    assert summary(read(content, columns={"end": "timeStamp"}))["duration"] == 3.75
    assert "has a field 'thread'" in refusal(content, columns={"client": "thread"})
    assert "source_format" not in read(LOGS["Locust CSV"], format="table").metadata
    assert "--format: 'ngnix' is none of" in refusal(content, format="ngnix")
    assert "no line near its top has the column 'metric_name'" in refusal(content, format="k6")
    bare = lines(lambda call: {"StartUTC": date(call.start), "Duration": call.took * 10**6})
    assert read(bare, format="traefik").metadata["timeouts_shown"] is False


def test_jmeter_counts_a_request_once(read):
    def row(start, took, label, message="OK"):
        return f'{1750000000000 + start},{took},{label},200,"{message}",T 1-1,text,true,,9,9,1,1,u,0,0,1\n'

    parts = row(0, 100, "in") + row(0, 40, "in-0") + row(40, 60, "in-1") + row(100, 50, "in-2")
    trace = read(
        JMETER_HEADER + parts + row(0, 150, "all", "Number of samples in transaction : 2, x") + JMETER_HEADER
    )
    assert times(trace, "ack") == [0.1, 0.15]
    assert trace.skipped == {
        "parts of a request, such as redirects": 2,
        "sums of transactions": 1,
        "repeated headers": 1,
    }


def test_jmeter_xml_may_be_unclosed_or_appended(read):
    once = LOGS["JMeter XML"].replace("</testResults>\n", "")
    assert summary(read(once)) == RIGHT
    assert summary(read(once + LOGS["JMeter XML"].replace('ts="175', 'ts="176')))["requests"] == 24


NGINX = "$msec|$request|$status|$upstream_addr $upstream_status $upstream_response_time $request_time"


@pytest.mark.parametrize("log_format", [NGINX, f"log_format timed '{NGINX[:15]}'\n  '{NGINX[15:]}';"])
def test_nginx_lists_are_attempts(read, log_format):
    trace = read(
        "1750000001.000|GET /|200|a:1, b:1 : c:1 504, 502 : 200 0.500, 0.100 : 0.200 0.900\n"
        "1750000002.000|GET /|499|a:1 - 0.500 0.500\n"
        "1750000003.001|GET /|503|- - - 0.010\n",
        log_format=log_format,
    )
    found = [
        round(time - 1750000000, 3)
        for event in ("tx", "timeout", "fail", "ack")
        for time in times(trace, event)
    ]
    assert found == [0.1, 0.6, 0.7, 1.5, 2.991, 0.6, 2.0, 0.7, 3.001, 0.9]
    assert (summary(trace)["requests"], trace.servers) == (3, ("a:1", "b:1", "c:1"))
    assert warned(trace, "line 2", "client that left")


def test_nginx_says_what_it_assumed_or_lacks(read, refusal):
    trace = read(lines(lambda call: f"{combined(call)} {call.took / 1000:.3f}"))
    assert warned(trace, "the last field is read as $request_time")
    assert warned(trace, "whole seconds")
    assert (trace.metadata["time_step"], len(set(times(trace, "ack")))) == (1, 8)
    assert "no field shows how long each request took" in refusal(lines(combined))
    assert "single quotes" in refusal(lines(combined), log_format=" -  [] ")
    assert "no line fits" in refusal(lines(combined), log_format=NGINX)
    ingress = " 80 {0:.3f} [web-80] [] 192.0.2.1:80 900 {0:.3f} {1} 4f2a"
    assert read(lines(lambda c: combined(c) + ingress.format(c.took / 1000, c.status))).servers == (
        "192.0.2.1:80",
    )


def test_formats_with_whole_seconds_or_no_timeouts(read):
    traefik = read(
        lines(lambda c: f'{combined(c._replace(took=0))} 1 "r@file" "http://192.0.2.1" {c.took}ms')
    )
    assert summary(traefik) | {"duration": 3.5} == RIGHT
    hey = read(
        "response-time,DNS+dialup,DNS,status-code,offset\n0.0800,0,0,200,0.5000\n0.0100,0,0,503,0.7000\n"
    )
    assert (times(hey, "ack"), times(hey, "fail"), hey.metadata["timeouts_shown"]) == ([0.58], [0.71], False)


CLOUDFRONT = (
    "#Version: 1.0\n#Fields: date time cs(Host) cs-uri-stem sc-status x-edge-result-type time-taken\n"
)
IIS = "#Software: Microsoft IIS\n#Fields: date time cs-uri-stem sc-status sc-win32-status time-taken\n"
WHOLE_SECONDS = {
    "CloudFront": lines(
        lambda c: f"{date(c.end, '%Y-%m-%d%t%T')}\ta.example\t/a\t{c.status}\tMiss\t{c.took / 1000:.3f}",
        CLOUDFRONT,
    ),
    "IIS": lines(lambda c: f"{date(c.end, '%F %T')} /a {c.by('200 0', '502 12002', '503 0')} {c.took}", IIS),
    "nginx's LTSV": lines(
        lambda c: (
            f"time:[{date(c.end, '%d/%b/%Y:%T +0900')}]\treq:GET /a HTTP/1.1\tstatus:{c.status}\tua:a b"
            f"\treqtime:{c.took / 1000:.3f}"
        )
    ),
    "Apache's LTSV": lines(
        lambda c: (
            f"host:a\ttime:[{date(c.start, '%d/%b/%Y:%T +0000')}]\turi:/a\tstatus:{c.status}"
            f"\treqtime_microsec:{c.took * 1000}"
        )
    ),
    "Cloudflare": lines(
        lambda c: {
            "EdgeStartTimestamp": date(c.start, "%FT%TZ"),
            "EdgeEndTimestamp": date(c.end, "%FT%TZ"),
            "EdgeTimeToFirstByteMs": c.took,
            "EdgeResponseStatus": c.by(200, 522, 521),
            "ClientRequestURI": "/a",
        }
    ),
}


@pytest.mark.parametrize("name", WHOLE_SECONDS)
def test_each_format_with_whole_seconds(read, name):
    trace = read(WHOLE_SECONDS[name])
    assert (summary(trace) | {"duration": 3.5}, trace.skipped) == (RIGHT, {})
    assert trace.endpoints[0].endswith("/a")


def test_fields_that_change_within_a_log_are_named(refusal):
    assert "split it where they change" in refusal(WHOLE_SECONDS["IIS"] + WHOLE_SECONDS["CloudFront"])


@pytest.mark.parametrize("name", ["AWS ALB log from Athena", "JMeter CSV"])
def test_a_tools_columns_may_be_typed(read, name):
    frame = pl.read_csv(LOGS[name].encode(), try_parse_dates=True)
    frame.write_parquet(parquet := io.BytesIO())
    for trace in (read(parquet.getvalue()), open_trace(frame, ReadOptions())):
        assert (summary(trace), trace.metadata["source_format"]) == (RIGHT, name)


def test_k6s_method_of_grpc_is_none_of_http(read):
    tags = {"method": "List", "name": "/shop.Cart/List", "status": "0"}
    content = lines(
        lambda c: {
            "metric": "grpc_req_duration",
            "type": "Point",
            "data": {"time": date(c.end), "value": 9, "tags": tags},
        }
    )
    assert read(content).endpoints == ("/shop.Cart/List",)


def test_a_retry_is_a_later_sibling_span(read, refusal):
    document = otlp([CALLS[2], CALLS[9], CALLS[11]])
    spans = document["resourceSpans"][0]["scopeSpans"][0]["spans"]
    for span in spans:
        span.update(traceId="1", parentSpanId="2")
    trace = read(json.dumps(document))
    assert (summary(trace)["requests"], summary(trace)["attempts"], trace.skipped) == (2, 3, {})
    servers = json.dumps(document).replace('"kind": 3', '"kind": 1')
    assert "no client spans; to read its server spans pass --format otlp-server" in refusal(servers)
    assert [summary(read(servers, format=f"otlp-{kind}"))["attempts"] for kind in ("server", "all")] == [3, 6]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('\x1e{"qlog_version": "0.3"}\n', "qlog"),
        (b"\0\0\0\0\x063.13.1\0\0\0\0\x2b", "Gatling's binary"),
        ("Type,Name,Request Count,Failure Count\nGET,/,3,0\n", "Locust's statistics"),
        ("duration (ms),status,error\n1.5,OK,\n", "ghz's CSV"),
        ("Label,# Samples,Average\nhome,3,40\n", "summary report of JMeter"),
        ("starttime\tseconds\tctime\tdtime\tttime\twait\n", "ApacheBench"),
        ("09:46:40.429132 IP 192.0.2.1.40000 > 192.0.2.2.80: Flags [S], seq 1\n", "tcpdump"),
        ("1750000000.4 eth0  Out IP6 ::1.40000 > ::1.80: Flags [S], seq 1\n", "tcpdump"),
        ("    1   0.000000    192.0.2.1 → 192.0.2.2    TCP 74 40000 → 80 [SYN]\n", "tshark"),
        ('"No.","Time","Source","Destination","Protocol","Length","Info"\n', "Wireshark"),
        ("[Sun Jun 15 15:06:40.1 2025] [proxy:error] [pid 7] AH00898\n", "error log of Apache"),
        ("# HELP up Up\n# TYPE up gauge\nup 1\n", "Prometheus"),
        (b"SQLite format 3\0", "SQLite"),
        ("PING a (192.0.2.1) 56(84) bytes of data.\n", "ping"),
    ],
)
def test_known_formats_that_are_not_read_are_named(refusal, content, name):
    assert re.search(f"this is .*{name}.*, which is not read: ", refusal(content))


def test_the_manual_lists_every_format():
    manual = (ROOT / "docs" / "formats.md").read_text()
    assert [key for key in catalogue.format_keys() if f"`{key.partition('-')[0]}`" not in manual] == []


def test_the_recorded_logs(reference_data):
    with (reference_data / "logs" / "expected.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if "6 timeouts at 2 s" in row["right"]]
    assert len(rows) > 20
    for row in rows:
        found = summary(open_trace(reference_data / "logs" / row["file"], ReadOptions()))
        assert found.pop("duration") == pytest.approx(21.5, abs=1 if "within 1 s" in row["right"] else 1e-3)
        assert found == {
            "requests": 40,
            "attempts": 40,
            "timeouts": 6,
            "failures": 4,
            "timers": [2],
            "median": 0.1,
        }


def test_the_public_logs(reference_data):
    folder = Path(reference_data) / "logs_public"
    with (folder / "SOURCES.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if not row["requests"]:
                with pytest.raises(InputError, match=r"binary|no client spans"):
                    open_trace(folder / row["file"], ReadOptions())
                continue
            found = summary(open_trace(folder / row["file"], ReadOptions()))
            names = {
                "requests": "requests",
                "timeouts": "timeouts",
                "failures": "other_failures",
                "median": "answered_median_s",
                "duration": "duration_s",
            }
            right = {ours: float(row[theirs]) if row[theirs] else None for ours, theirs in names.items()}
            if row["file"] == "jmeter_read_timeouts.xml.gz":
                # Its stamps are ends, and the table took them for starts. The first sample took 11 ms, and
                # the last two took 265 ms and 12 ms.
                right["duration"] = (1430825825396 - (1430825787183 - 11)) / 1000
            assert {name: found[name] for name in names} == pytest.approx(right, abs=1.5e-6), row["file"]


@pytest.mark.parametrize(
    ("log", "table"), [("pool.otlp.jsonl", "pool.csv"), ("proxy.access.log", "proxy.csv")]
)
def test_a_tools_log_agrees_with_the_clients_own(reference_data, log, table):
    one, other = (
        summary(open_trace(reference_data / "requests" / f"{name}.gz", ReadOptions()))
        for name in (log, table)
    )
    counts = ("requests", "attempts", "timeouts", "failures")
    assert [one[name] for name in counts] == [other[name] for name in counts]


def test_an_ambiguous_number_is_asked_about_and_not_left_out(read, refusal):
    content = LOGS["JMeter CSV"].replace(",", ";").replace(";1500;", ";1.500;")
    assert "--decimal" in refusal(content)
    assert summary(read(content, decimal=",")) == RIGHT
