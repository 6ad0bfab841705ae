"""A log within what a platform puts around it reads as the bare one does."""

import csv
import io
import json

import pytest

from tests.importers.logs.writers import LOGS, RIGHT, summary
from tests.importers.tables.samples import REQUEST_EVENTS, events, warned
from tests.importers.tables.test_saved_forms import JSON_LINES

STAMP = "2025-06-15T15:06:40.123456789Z"


def each_line(wrap):
    return lambda log: "".join(wrap(line) + "\n" for line in log.splitlines())


def each_record(wrap):
    return each_line(lambda line: json.dumps(wrap(line)))


def as_csv(header, row, title="", **style):
    def wrap(log):
        csv.writer(file := io.StringIO(), **style).writerows([header, *map(row, log.splitlines())])
        return title + file.getvalue()

    return wrap


def hit(line):
    return {"_id": "a", "_source": json.loads(line) if line.startswith("{") else {"message": line}}


def answer(build, **style):
    return lambda log: json.dumps(build(log.splitlines()), **style) + "\n"


cri = each_line(lambda line: f"{STAMP} stdout F {line}")
docker = each_record(lambda line: {"log": line + "\n", "stream": "stdout", "time": STAMP})
WRAPPERS = {
    "CRI": cri,
    "CRI, in parts": each_line(lambda line: f"{STAMP} stdout P {line[:20]}\n{STAMP} stdout F {line[20:]}"),
    "kubectl": each_line(lambda line: f"[pod/web-7468-df6bh/proxy] {STAMP} {line}"),
    "kubectl, with times": each_line(lambda line: f"{STAMP} {line}"),
    "stern": each_line(lambda line: f"web-7468-df6bh istio-proxy {line}"),
    "Compose": each_line(lambda line: f"web-1  | {line}"),
    "Docker": docker,
    "Docker, in parts": each_line(
        lambda line: "\n".join(
            json.dumps({"log": part, "stream": "stdout"}) for part in (line[:9], line[9:] + "\n")
        )
    ),
    "logcli": each_record(lambda line: {"labels": {"app": "web"}, "line": line, "timestamp": STAMP}),
    "logcli, as text": each_line(lambda line: f'{STAMP} {{app="web"}}  {line}'),
    "Loki's API": answer(
        lambda lines: {
            "status": "success",
            "data": {
                "resultType": "streams",
                "result": [{"stream": {}, "values": [["1", each] for each in lines]}],
            },
        }
    ),
    "Elasticsearch's hits": each_record(hit),
    "Elasticsearch's answer": answer(
        lambda lines: {"took": 3, "hits": {"total": {"value": 12}, "hits": list(map(hit, lines))}}
    ),
    "Elasticsearch, around CRI": lambda log: each_record(hit)(cri(log)),
    "CloudWatch's API": answer(lambda lines: {"events": [{"message": each} for each in lines]}, indent=4),
    "CloudWatch's CSV": as_csv(["timestamp", "message"], lambda line: [1750000000000, line]),
    "CloudWatch's CSV, with line feeds": as_csv(["timestamp", "message"], lambda line: [1, line + "\n"]),
    "CloudWatch's CSV, around Docker": lambda log: as_csv(["@message", "@ptr"], lambda line: [line, 1])(
        docker(log)
    ),
    "Datadog's CSV": as_csv(
        ["Date", "Host", "Content"], lambda line: [STAMP, '"a"', line], quoting=csv.QUOTE_ALL
    ),
    "a CSV as a spreadsheet saves it": as_csv(
        ["TIME", "MESSAGE"], lambda line: [STAMP, line], "Logs\n\n", delimiter=";"
    ),
    "Cloud Logging": each_record(
        lambda line: {"jsonPayload": json.loads(line)} if line.startswith("{") else {"textPayload": line}
    ),
}
INSIDE = ["nginx access log", "Envoy or Istio JSON", "Caddy console log", "OTLP JSON (client spans)"]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_each_wrapper_around_each_kind_of_log(read, wrapper):
    for name in INSIDE:
        trace = read(WRAPPERS[wrapper](LOGS[name]))
        assert (summary(trace), trace.metadata["source_format"]) == (RIGHT, name)
        assert (trace.skipped, trace.warnings) == ({}, ())


@pytest.mark.parametrize("wrapper", ["CRI", "stern", "Docker", "Elasticsearch's hits", "Datadog's CSV"])
def test_a_programs_own_json_is_a_table(read, wrapper):
    assert events(read(WRAPPERS[wrapper](JSON_LINES))) == REQUEST_EVENTS


@pytest.mark.parametrize(
    ("wrapper", "line"), [("CRI", 4), ("Docker", 4), ("a CSV as a spreadsheet saves it", 7)]
)
def test_faults_are_placed_on_the_files_own_lines(read, wrapper, line):
    rows = LOGS["nginx access log"].splitlines(keepends=True)
    trace = read(WRAPPERS[wrapper]("".join([*rows[:3], "Reloading\n", *rows[3:], rows[0]]))[:-90])
    assert (summary(trace), trace.skipped) == (RIGHT, {"lines that cannot be read": 1, "cut last line": 1})
    assert warned(trace, f"line {line} cannot be read")


def test_a_layout_describes_the_line_within(read):
    trace = read(
        docker("1750000001.000|200|0.100\n1750000002.000|504|1.000\n"),
        log_format="$msec|$status|$request_time",
    )
    assert (summary(trace)["requests"], summary(trace)["timers"]) == (2, [1])


def test_a_tables_own_message_is_no_wrapper(read):
    records = [json.loads(line) | {"message": '{"at": "10:00:00"}'} for line in JSON_LINES.splitlines()]
    assert events(read("".join(json.dumps(record) + "\n" for record in records))) == REQUEST_EVENTS


def test_what_is_within_is_refused_by_name(refusal):
    assert "the error log of nginx" in refusal(
        docker("2025/06/15 15:06:40 [error] 7#7: *1 upstream timed out\n")
    )
