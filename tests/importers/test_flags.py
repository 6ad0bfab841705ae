"""No flag of reading is ignored in silence."""

import pytest

from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from tests.conftest import ROOT
from tests.importers.logs.writers import LOGS
from tests.importers.tables.samples import REQUESTS, warned


@pytest.mark.parametrize(
    ("name", "options", "flag"),
    [
        ("tcp_stall.pcap.gz", {"columns": {"client": "a"}}, "--column"),
        ("udp_real.parquet", {"date_order": "dmy"}, "--date-order"),
        ("udp_real.parquet", {"format": "nginx"}, "--format"),
    ],
)
def test_a_flag_that_the_input_cannot_use_is_named(name, options, flag):
    trace = open_trace(ROOT / "sample_traces" / name, ReadOptions(**options))
    assert warned(trace, flag, "changed nothing")


def test_the_same_for_spans_and_logs(read):
    assert warned(read(LOGS["OTLP JSON (client spans)"], decimal=","), "--decimal", "changed nothing")
    assert warned(read(LOGS["JMeter CSV"], time_unit="s"), "--time-unit", "changed nothing")
    assert not warned(read(REQUESTS, decimal=".", encoding="utf-8"), "changed nothing")
