"""The trace format, and input that is not it."""

import json

import jsonschema
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import analyzer
from analyzer import InputError, Parameters
from analyzer.support import documents, limits
from analyzer.trace.columns import CAUSES, COLUMNS, EVENTS
from tests.flow.systems import frame_of, three_nodes


@pytest.fixture(scope="module")
def frame():
    return frame_of(three_nodes(5))


@pytest.fixture
def analyze(tmp_path):
    def analyze(frame, metadata=None, **arguments):
        table = frame.to_arrow()
        if metadata is not None:
            table = table.replace_schema_metadata({"ipa_analyzer": metadata})
        pq.write_table(table, tmp_path / "trace.parquet")
        return analyzer.analyze(tmp_path / "trace.parquet", replay=False, **arguments)

    return analyze


def with_cell(frame, row, column, value):
    return frame.with_columns(frame[column].clone().scatter(row, value))


def test_the_description_matches_the_reader(frame):
    schema = documents.schema("trace")
    assert set(schema["properties"]) == {
        *COLUMNS,
        "parent",
        "callee",
        "replica",
        "ending",
        "client_error",
        "mark",
    }
    assert set(schema["properties"]["event"]["enum"]) == {*EVENTS, "serve"}
    assert set(schema["properties"]["cause"]["enum"]) == {*CAUSES, None}
    for row in frame.unique("event").to_dicts():
        jsonschema.validate(row, schema)


@pytest.mark.parametrize(
    "retyped",
    [
        (pl.col("time") * 1e9).round().cast(pl.Int64).cast(pl.Duration("ns")),
        ((pl.col("time") * 1e9).round().cast(pl.Int64) + 17 * 10**17).cast(pl.Datetime("ns", "UTC")),
        pl.col("node").replace_strict({"a": 1, "b": 2, "c": 10}),
        pl.col("event", "node").cast(pl.Categorical),
        pl.col("seq", "size").cast(pl.UInt32),
        pl.col("seq").cast(pl.Float64),
    ],
    ids=["duration", "timestamp", "integer nodes", "dictionaries", "unsigned", "float seq"],
)
def test_other_column_types_give_the_same_result(frame, analyze, retyped):
    found, plain = analyze(frame.with_columns(retyped)), analyze(frame)
    assert found.counts == plain.counts
    assert found.ipa.gradient == pytest.approx(plain.ipa.gradient, rel=1e-3)


def test_frames_are_taken_as_files_are(frame, analyze):
    for source in (frame, frame.lazy(), frame.to_arrow()):
        assert analyzer.analyze(source, replay=False).ipa == analyze(frame).ipa


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", float("nan"), "row 1: time nan is not a finite number"),
        ("time", float("inf"), "row 1: time inf is not a finite number"),
        ("time", None, "row 1: time is missing"),
        ("time", -1e9, "a wild timestamp"),
        ("size", -5, "row 1: size -5 is negative"),
        ("event", "txx", "row 1: event 'txx' is none of"),
        ("node", None, "row 1: this 'tx' row has no node"),
        ("node", "x" * 1001, "longer than the limit of 1,000"),
        ("seq", None, "row 1: this 'tx' row has no seq"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_cell_is_refused(frame, analyze, column, value, message):
    with pytest.raises(InputError, match=f"trace.parquet: .*{message}"):
        analyze(with_cell(frame, 0, column, value))


def test_one_wild_late_timestamp_is_refused_or_counted(frame, analyze):
    wild = with_cell(frame, 100, "time", 1e9)
    assert analyze(wild).skipped["rows after the end row"] == 1
    with pytest.raises(InputError, match="a wild timestamp"):
        analyze(wild.filter(pl.col("event") != "end"))


def test_repeats_and_orphans_are_counted(frame, analyze):
    sent, acked = frame.filter(event="tx"), frame.filter(event="ack")
    extra = [
        sent[:2],
        acked[:3],
        acked[:4].with_columns(seq=pl.col("seq") - 99),
        with_cell(sent[:1], 0, "time", 1.0),
    ]
    assert analyze(pl.concat([frame, *extra])).skipped == {
        "tx rows that repeat another exactly": 2,
        "repeated ack or timeout rows": 3,
        "ack rows with no earlier tx": 4,
    }


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ('{"format": 4}', "format version 4 is later than version 3"),
        ("{", "metadata: not valid JSON"),
        ('{"nodes": {"a": {"timeout": -1}}}', "metadata nodes.a.timeout"),
        ('{"base_delay": NaN}', "not a finite number"),
        ("[" * 100_000, "nested deeper than the limit"),
        (json.dumps({"note": "x" * limits.METADATA_BYTES}), "larger than the limit of 16 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_metadata_is_refused(frame, analyze, metadata, message):
    with pytest.raises(InputError, match=message):
        analyze(frame, metadata)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": Parameters(timeout=0)}, "timeout: 0 is impossible"),
        ({"parameters": Parameters(ramp=-1)}, "ramp: -1 is impossible"),
        ({"parameters": Parameters(backoff=1)}, "backoff: 1 is impossible"),
        ({"parameters": Parameters(floor={"z": 1})}, "no node is named 'z'"),
        ({"parameters": Parameters(base_delay="50ms")}, "base_delay: 0.05 s is impossible"),
        ({"parameters": Parameters(base_delay=1, timeout=0.5)}, "no longer than the base delay"),
        ({"since": 3, "until": 2}, "--to must come after --from"),
        ({"since": "1h"}, "no rows lie between"),
    ],
)
def test_an_impossible_argument_is_refused(frame, analyze, arguments, message):
    with pytest.raises(InputError, match=message):
        analyze(frame, **arguments)


def test_a_parquet_bomb_is_refused_unread(tmp_path):
    row = {"time": 1.0, "event": "tx", "node": "a"}
    table = pa.table({name: pa.repeat(value, 10**6) for name, value in row.items()})
    with pq.ParquetWriter(tmp_path / "bomb", table.schema, compression="zstd") as writer:
        for _ in range(12):
            writer.write_table(table)
    with pytest.raises(InputError, match="expands by more than the limit"):
        analyzer.analyze(tmp_path / "bomb")


def test_a_fluid_log_needs_its_parameters(samples):
    bare = pl.read_parquet(samples / "heavy_tail.parquet")
    with pytest.raises(InputError, match="node 'east': a fluid log needs its ramp"):
        analyzer.analyze(bare)
    wrong = analyzer.analyze(samples / "heavy_tail.parquet", parameters=Parameters(timeout=0.5))
    assert (wrong.verdict.level, wrong.ipa) == ("unsupported", None)
