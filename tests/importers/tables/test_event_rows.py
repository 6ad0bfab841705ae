"""Event rows, as text, Parquet and frames."""

import io
from datetime import datetime, timedelta

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.reader import read_frame
from analyzer.support.errors import InputError
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ
from tests.importers.tables.samples import events, times

FLUID = "time,event,node,value\n0,capacity,,1000.5\n0,rate,7,400\n1.5,timeout,7,\n2,recover,7,\n9,end,,\n"
FLUID_EVENTS = [
    (0, "capacity", None, None, 1000.5),
    (0, "rate", "7", None, 400),
    (1.5, "timeout", "7", None, None),
    (2, "recover", "7", None, None),
    (9, "end", None, None, None),
]


def parquet(table):
    file = io.BytesIO()
    pq.write_table(table, file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        FLUID,
        FLUID.upper(),
        FLUID.replace(",7,", ",7.0,"),
        FLUID.replace(",,", ",NA,").replace(",\n", ",NA\n"),
        FLUID.replace("end,,\n", "end"),
        FLUID.replace("400", "3.2 kbit/s"),
        pl.read_csv(FLUID.encode()).write_ndjson(),
        parquet(pl.read_csv(FLUID.encode(), infer_schema=False).to_arrow()),
    ],
    ids=["clean", "upper case", "pandas", "R", "short end row", "rate unit", "JSON Lines", "Parquet of text"],
)
def test_a_fluid_log(read, content):
    trace = read(content)
    assert (events(trace), trace.fluid, trace.nodes, trace.skipped) == (FLUID_EVENTS, True, ("7",), {})


def test_a_packet_log_keeps_every_column(read):
    big = 2**62 + 1
    trace = read(
        f"time,event,node,seq,size,retry_of,cause\n0,tx,a,{big},10,,\n1,tx,a,5,20,{big},Keep-alive\n"
    )
    (rows,) = trace.read()
    assert (rows.seq.tolist(), rows.retry_of.tolist()) == ([big, 5], [NO_SEQ, big])
    assert (rows.size.tolist(), rows.cause.tolist()) == ([10, 20], [Cause.NONE, Cause.KEEP_ALIVE])


def test_dates_count_from_the_earliest_row(read):
    trace = read("time,event,node,seq\n2024-01-31 10:00:01,ack,a,1\n2024-01-31 10:00:00,tx,a,1\nNaT,tx,a,2\n")
    assert (times(trace, "tx"), times(trace, "ack"), trace.skipped) == ([0], [1], {"rows with no time": 1})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,sent,a,2,1", "line 4, column 'event': 'sent' is none of"),
        ("1,tx,,2,1", "line 4, column 'node'"),
        ("1,tx,a,2.5,1", "line 4, column 'seq': '2.5' is not an integer"),
        ("1,tx,a,2,-1", "line 4, column 'size': '-1' is a negative size"),
        ("-inf,tx,a,2,1", "line 4, column 'time': '-inf' is not a finite number"),
        ("1,rate,a,,", "line 4: this 'rate' row needs a finite value"),
    ],
)
def test_bad_rows_are_placed(refusal, row, message):
    assert message in refusal(f"time,event,node,seq,size\n\n0,tx,a,1,1\n{row}\n")


def test_parquet_keeps_its_metadata_and_uses_its_timeouts(read):
    table = pa.table(
        {
            "Client": pa.array(["a", "a"]).dictionary_encode(),
            "started_at": pa.array(
                [datetime(2024, 1, 31), datetime(2024, 1, 31, 0, 0, 1)], pa.timestamp("ms", "CET")
            ),
            "latency": [timedelta(milliseconds=20), None],
            "timed_out": [False, True],
            "tags": [[1], [2]],
        },
        metadata={"ipa_analyzer": '{"nodes": {"a": {"timeout": 0.25}}}'},
    )
    for trace in (read(parquet(table)), read_frame(table, "frame", ReadOptions())):
        assert (times(trace, "ack"), times(trace, "timeout")) == ([0.02], [1.25])
        assert trace.metadata["nodes"] == {"a": {"timeout": 0.25}}


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"latency_s": [[1]]}, "column 'latency_s': it holds"),
        ({"latency_s": [True]}, "row 1, column 'latency_s': True is not a number"),
        ({"client": [b"\xff"]}, "column 'client': its values cannot be read"),
        ({"start_s": [datetime(9999, 1, 1)]}, "column 'start_s': its values cannot be read"),
    ],
)
def test_columns_of_the_wrong_type(column, message):
    table = pa.table({"client": ["a"], "start_s": [1], "latency_s": [1]} | column)
    with pytest.raises(InputError, match=message):
        read_frame(table, "frame", ReadOptions())
