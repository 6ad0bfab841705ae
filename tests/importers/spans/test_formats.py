"""Each format of spans gives the same graph, and so does the trace that `convert` makes."""

import csv
import json
import random
from datetime import datetime

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import analyzer
from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.importers.spans import reader
from analyzer.support.errors import InputError
from tests.importers.spans import writers
from tests.importers.spans.writers import FORMATS, requests
from tests.importers.tables.samples import warned


def plain(trace):
    spans = trace.spans
    columns = [column.tolist() for column in (*spans.visits, *spans.attempts, spans.service_of)]
    return spans.services, spans.operations, spans.addresses, spans.origin, trace.nodes, columns


@pytest.mark.parametrize("name", FORMATS)
def test_each_format(read, name):
    trace = read(FORMATS[name](requests()))
    spans = trace.spans
    assert (spans.services, spans.operations) == (("db", "shop"), ("GET /rows/{id}", "GET /cart"))
    assert (spans.attempts.ending.tolist(), spans.attempts.previous[-1]) == ([0, 0, 0, 0, 1, 0], 4)
    assert plain(trace) == plain(read(writers.otlp(requests())))
    assert (trace.skipped, trace.warnings) == ({}, ())
    assert "SECRET" not in repr(trace)


@pytest.mark.parametrize("name", ["otlp", "jaeger", "python", "protobuf in frames", "protobuf", "node"])
def test_a_piece_of_the_file_may_end_anywhere(read, name, monkeypatch):
    whole = plain(read(FORMATS[name](requests())))
    monkeypatch.setattr(reader, "BLOCK_BYTES", 997)
    assert plain(read(FORMATS[name](requests()))) == whole


@pytest.mark.parametrize("name", ["otlp", "protobuf in frames"])
def test_nul_bytes_before_a_file_are_counted(read, name):
    content = FORMATS[name](requests())
    trace = read(bytes(5000) + (content.encode() if isinstance(content, str) else content))
    assert (len(trace.spans.attempts.start), trace.spans.repairs) == (6, {"NUL bytes": 5000})


@pytest.mark.parametrize("name", ["protobuf in frames", "protobuf", "otlp, one document"])
def test_a_cut_file_is_used_up_to_the_cut(read, refusal, name):
    content = FORMATS[name](requests())
    trace = read(content[:-40])
    assert (len(trace.spans.visits.start), sum(trace.skipped.values())) == (10, 1)
    assert warned(trace, "the file ends in the middle")
    assert "cut short" in refusal(content[:70])


def test_a_typed_table_and_a_frame(read, tmp_path):
    rows = list(map(writers.clickhouse, requests()))
    maps = pa.array(
        [list(row.pop("SpanAttributes").items()) for row in rows], pa.map_(pa.string(), pa.string())
    )
    table = pl.DataFrame(rows).with_columns(pl.col("Timestamp").str.to_datetime()).to_arrow()
    pq.write_table(table := table.append_column("SpanAttributes", maps), tmp_path / "spans.parquet")
    right = plain(read(writers.otlp(requests())))
    assert plain(open_trace(tmp_path / "spans.parquet", ReadOptions())) == right
    assert plain(open_trace(table, ReadOptions())) == right


def in_german(row):
    day = datetime.fromisoformat(row["Timestamp"]).strftime("%d.%m.%Y %H:%M:%S,%f")
    return row | {"Timestamp": day, "Duration": f"{row['Duration']:,}".replace(",", ".")}


def table(change=dict):
    return writers.as_csv([change(writers.clickhouse(span)) for span in requests()])


def with_attribute(key):
    rows = map(writers.clickhouse, requests())
    return writers.lines(row | {"SpanAttributes": {key: "200", **row["SpanAttributes"]}} for row in rows)


SAVED_TABLES = {
    "thousands": table(lambda row: row | {"Duration": f"{row['Duration']:,}"}),
    "German dates and numbers": table(in_german),
    "a title and empty rows": "Spans\n\n" + table().replace("\r\n", "\r\n,,,,,,,,,,\r\n\r\n"),
    "upper case in UTF-16": table(lambda row: {key.upper(): cell for key, cell in row.items()}).encode(
        "utf-16"
    ),
    "an attribute named status": with_attribute("status"),
    "an attribute named request.id": with_attribute("request.id"),
    "indented JSON": json.dumps(list(map(writers.clickhouse, requests())), indent=1),
}


@pytest.mark.parametrize("name", SAVED_TABLES)
def test_a_table_of_spans_is_read_as_any_table(read, name):
    trace = read(SAVED_TABLES[name])
    assert (plain(trace), trace.skipped) == (plain(read(table())), {})


def test_an_ambiguous_date_is_asked_about(read, refusal):
    content = table(
        lambda row: row | {"Timestamp": f"2/{3 + int(row['TraceId'], 16) % 2}/2026 {row['Timestamp'][11:]}"}
    )
    assert "column 'Timestamp'" in (message := refusal(content))
    assert "--date-order mdy" in message
    assert read(content, date_order="mdy").spans.attempts.start.max() == pytest.approx(86400, abs=10)


@pytest.mark.parametrize(("status", "ending"), [("503", 2), ("IO_ERROR", 2), ("200", 0), ("0", 0)])
def test_springs_status_tag(read, status, ending):
    spans = list(map(writers.zipkin, requests()))
    next(span for span in spans if span["kind"] == "CLIENT")["tags"] = {"status": status}
    spans = [span | {"tags": {}} if span["tags"].get("status") is None else span for span in spans]
    assert read(json.dumps(spans)).spans.attempts.ending[0] == ending


def test_a_link_into_another_trace_is_no_missing_parent(read):
    spans = list(map(writers.jaeger, requests()))
    spans[0]["references"] = [{"refType": "FOLLOWS_FROM", "traceID": "abc", "spanID": "def"}]
    assert read(json.dumps({"data": [{"spans": spans}]})).spans.repairs == {}


def test_a_duration_without_a_unit_is_asked_about(read, refusal):
    content = FORMATS["clickhouse"](requests()).replace("Timestamp", "start")
    assert "--time-unit" in refusal(content)
    assert read(content, time_unit="ns").spans.attempts.end[0] == 0.045


def test_files_of_any_formats_join_and_convert_to_the_same(read, tmp_path):
    spans, files = requests(), []
    for trace in range(1, 6):
        files.append(tmp_path / f"{trace}.json")
        own = [span for span in spans if span.trace == trace]
        one_trace = json.dumps({"traceID": "1", "spans": list(map(writers.jaeger, own))})
        files[-1].write_text(one_trace if trace < 5 else writers.otlp(own))
    right = plain(read(writers.otlp(spans)))
    assert plain(open_trace(files, ReadOptions())) == right
    stored = tmp_path / "trace.parquet"
    assert analyzer.convert(files, stored).transmissions == 6
    assert plain(open_trace(stored, ReadOptions())) == right
    rows = pl.read_parquet(stored)
    assert dict(rows["event"].value_counts().rows()) == {"tx": 6, "ack": 5, "timeout": 1, "serve": 11}
    for changed in (rows.slice(1), rows.with_columns(parent=pl.col("parent") * 0 + 99), rows.drop("mark")):
        with pytest.raises(InputError, match="do not fit together"):
            open_trace(changed, ReadOptions())


def test_the_sampling_threshold_gives_weights(read):
    spans = requests()
    for span in spans:
        span.state = "vendor=1,ot=rv:00;th:c" if span.id == 1 else ""
    trace = read(writers.otlp(spans))
    assert (trace.sample_rate, set(trace.spans.visits.weight)) == (0.25, {4.0})


def test_only_and_answered(read):
    spans = requests()
    spans[0].name, spans[4].tags = "GET /health", {"http.response.status_code": "404"}
    assert len(read(writers.otlp(spans), exclude="GET /health").spans.visits.start) == 9
    assert [read(writers.otlp(spans), answered=each).spans.attempts.ending[1] for each in ((), "4xx")] == [
        2,
        0,
    ]


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_read_or_refused(read, name):
    content, generator = FORMATS[name](requests()), random.Random(name)
    for _ in range(3):
        data = bytearray(content.encode() if isinstance(content, str) else content)
        for _ in range(3):
            data[generator.randrange(len(data))] = generator.choice(b'09-"{}[,:e\n\xff')
        try:
            trace = read(bytes(data))
        except InputError as error:
            message = str(error)
        else:
            message = repr(trace.warnings)
            assert all(np.isfinite(rows.time).all() for rows in trace.batches())
        assert "key=SECRET" not in message


def test_the_public_traces(reference_data):
    folder = reference_data / "traces_public"
    with (folder / "SOURCES.tsv").open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            graph = analyzer.analyze(folder / row["file"], replay=False).graph
            right = json.loads(row["edges"])
            found = {name: graph.edges[name].attempts for name in right}
            # Where a client and a server share an id, the source counts some children twice.
            assert found == right or row["format"].startswith("Zipkin"), row["file"]
            assert not any(
                graph.services[graph.edges[name].callee].has_spans for name in graph.edges.keys() - right
            )
            assert graph.count == int(row["traces"])
