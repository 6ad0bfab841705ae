"""Captures, tables and traces, written as one trace."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from analyzer import InputError, convert
from analyzer.importers import open_trace
from analyzer.importers.merge import merge
from analyzer.importers.options import ReadOptions
from analyzer.trace import trace as traces
from analyzer.trace.rows import NO_SEQ, Event, concatenate
from benchmarks.make_capture import write_capture
from tests.importers.capture.build import EPOCH, FLOW, Section, eventful
from tests.importers.capture.reading import read_file, save
from tests.tcp.auditing import audit_of

PACKETS = eventful().packets


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.parquet"


@pytest.fixture
def merged(output):
    """The trace that the files become, and its rows."""

    def merged(*paths):
        conversion, trace = convert(paths, output), open_trace(output, ReadOptions())
        rows = concatenate(list(trace.batches()))
        assert (conversion.rows, conversion.warnings) == (len(rows.time), trace.warnings)
        return trace, rows

    return merged


@pytest.fixture
def log(tmp_path):
    """A trace file in which `node` sends at these times, and is answered 0.25 s later."""

    def log(name, node, times, extra=(), **metadata):
        rows = [
            {"time": time + delay, "event": event, "node": node, "seq": seq, "value": None}
            for seq, time in enumerate(times)
            for event, delay in (("tx", 0.0), ("ack", 0.25))
        ]
        table = pa.Table.from_pylist([*rows, *extra])
        pq.write_table(
            table.replace_schema_metadata({"ipa_analyzer": json.dumps({"format": 1, **metadata})}),
            tmp_path / name,
        )
        return tmp_path / name

    return log


def test_the_counts_of_a_capture(tmp_path, output):
    twice = sorted([*PACKETS, replace(PACKETS[3], ms=0.005)], key=lambda packet: packet.ms)
    found = json.loads(json.dumps(convert(save(tmp_path / "a", twice), output).to_dict()))
    assert {key: found[key] for key in ("frames", "transmissions", "bytes", "duplicates", "skipped")} == {
        "frames": len(twice),
        "transmissions": 9,
        "bytes": 9000,
        "duplicates": 1,
        "skipped": {"duplicates of a segment": 1},
    }


def test_the_trace_says_all_that_the_capture_did(tmp_path, merged):
    path = save(tmp_path / "a", [packet for packet in PACKETS if packet.ms != 0.2])
    direct, (trace, rows) = read_file(path), merged(path)
    for stored, read in zip(rows, direct.rows, strict=True):
        np.testing.assert_array_equal(stored, read)
    assert (trace.origin, trace.warnings) == (direct.capture.trace.origin, direct.capture.trace.warnings)
    assert trace.warnings
    assert audit_of(trace) == audit_of(direct.capture.trace)


def test_rotated_files_are_one_capture_in_any_order(tmp_path, merged):
    whole = audit_of(merged(save(tmp_path / "whole", PACKETS))[0])
    parts = [save(tmp_path / f"part{start}", PACKETS[start : start + 5]) for start in (10, 0, 15, 5)]
    assert audit_of(merged(*parts)[0]) == whole


def test_an_empty_file_of_a_rotation_is_named_and_passed_over(tmp_path, merged):
    trace, _ = merged(save(tmp_path / "a", []), save(tmp_path / "b", PACKETS))
    assert (trace.nodes, trace.warnings) == ((FLOW,), (f"{tmp_path / 'a'} holds no frames.",))


def test_a_capture_from_before_1970_among_others(tmp_path, output):
    early = [
        replace(packet, ms=packet.ms - 1000 * (EPOCH + 5)) for packet in eventful(("10.0.0.3", 1)).packets
    ]
    paths = save(tmp_path / "a", Section().interface().packets(early).content), save(tmp_path / "b", PACKETS)
    assert convert(paths, output).transmissions == 18


def test_captures_of_the_same_time_are_interleaved_on_one_clock(tmp_path, merged):
    other = [replace(packet, ms=packet.ms + 25) for packet in eventful(("10.0.0.3", 1)).packets]
    trace, rows = merged(save(tmp_path / "b", other), save(tmp_path / "a", PACKETS))
    first = [rows.time[rows.node == node][0] + (trace.origin - EPOCH) for node in (0, 1)]
    assert (trace.nodes, trace.metadata["protocol"]) == ((FLOW, "10.0.0.3:1>10.0.0.2:80"), "tcp")
    assert first == pytest.approx([0, 0.025], abs=1e-6)
    assert audit_of(trace).spurious.count == (1, 1)


def test_a_flow_may_be_picked_from_one_file_of_several(tmp_path, output):
    paths = save(tmp_path / "a", PACKETS), save(tmp_path / "b", eventful(("10.0.0.3", 1)))
    found = convert(paths, output, options=ReadOptions(flows=("10.0.0.3",)))
    assert (found.nodes, found.transmissions, found.frames) == (1, 9, 2 * len(PACKETS))
    assert found.skipped == {"segments of flows that were not picked": 9}


def test_a_name_in_overlapping_files_becomes_two_nodes(log, merged):
    trace, _ = merged(log("one", "a", [0, 2]), log("two", "a", [1, 3]))
    assert trace.nodes == ("a (one)", "a (two)")
    assert "counted twice" in trace.warnings[0]


def test_a_name_in_successive_files_is_one_node_with_unique_seqs(log, merged):
    trace, rows = merged(log("two", "a", [2, 3]), log("one", "a", [0, 1]))
    assert (trace.nodes, trace.warnings) == (("a",), ())
    assert rows.seq.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, NO_SEQ]


def test_unsorted_files_are_merged_in_order_across_batches(log, merged, monkeypatch):
    monkeypatch.setattr(traces, "BATCH_ROWS", 7)
    times = np.random.default_rng(0).integers(0, 40, (3, 30)).tolist()
    _, rows = merged(*(log(name, name, each) for name, each in zip("abc", times, strict=True)))
    for node, each in enumerate(times):
        assert rows.time[(rows.node == node) & (rows.event == Event.TX)].tolist() == sorted(each)


def test_a_table_without_dates_starts_with_the_capture(tmp_path, merged):
    table = tmp_path / "requests.csv"
    table.write_text("time,event,node,seq\n5.0,tx,x,0\n5.1,ack,x,0\n")
    trace, rows = merged(save(tmp_path / "a", PACKETS), table)
    assert rows.time[rows.node == 1] - rows.time[0] == pytest.approx([0, 0.1])
    assert "protocol" not in trace.metadata
    assert "has no dates" in trace.warnings[0]
    assert "TCP was merged with other traffic" in trace.warnings[1]


def test_files_far_apart_in_time_are_questioned(log, merged):
    assert "clocks disagree" in merged(log("a", "a", [0, 1]), log("b", "b", [3600, 3601]))[0].warnings[0]


def test_metadata_is_kept_where_the_files_agree(log, merged):
    trace, _ = merged(
        log("one", "a", [0], base_delay=0.1, nodes={"a": {"timeout": 1}}),
        log("two", "a", [0.5], base_delay=0.1, nodes={"a": {"timeout": 2}}),
        log("three", "b", [0], base_delay=0.1, nodes={"b": {"timeout": 3}}),
    )
    assert (trace.metadata["base_delay"], trace.metadata["nodes"]) == (0.1, {"b": {"timeout": 3}})
    assert "disagree on the parameters of 1 node" in trace.warnings[0]


def test_rows_after_a_files_end_are_counted(log, merged):
    trace, rows = merged(log("a", "a", [0, 5], [{"time": 1.0, "event": "end"}]), log("b", "b", [0, 2]))
    assert (rows.time[-1], rows.event[-1]) == (2.25, Event.END)
    assert trace.skipped == {"rows after the end row": 2}


def test_two_links_are_refused(log, output):
    capacity = {"time": 0.0, "event": "capacity", "node": None, "seq": None, "value": 9.0}
    with pytest.raises(InputError, match="give the link's capacity for the same time"):
        convert([log(name, name, [0, 1], [capacity]) for name in "ab"], output)
    fluid = log("fluid", "f", [], [capacity, capacity | {"event": "rate", "node": "f"}])
    with pytest.raises(InputError, match="a fluid log describes a whole link"):
        convert([fluid, log("a", "a", [0, 1])], output)


def test_slips_are_refused_and_leave_the_files_as_they_were(tmp_path, output):
    good, empty = save(tmp_path / "good", PACKETS), save(tmp_path / "empty", [])
    output.write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for paths, target, cause in (
        ([], output, "no input"),
        ([good, tmp_path / "." / "good"], output, "given twice"),
        ([good], good, "would replace an input"),
        ([good, tmp_path / "missing"], output, "missing: no such file"),
        ([empty], output, "empty: the capture holds no frames"),
        ([good], tmp_path / "no" / "folder", "cannot write it"),
    ):
        with pytest.raises(InputError, match=cause):
            convert(paths, target)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_benchmarks_capture_is_read_as_it_was_made(tmp_path, output):
    """Each flow has a handshake and 100 rounds, of which one is late and one is lost."""
    write_capture(tmp_path / "made", 250 * 903, 250)
    found = convert(tmp_path / "made", output)
    assert (found.frames, found.transmissions, found.nodes, found.warnings) == (250 * 903, 250 * 600, 250, ())
    audit = audit_of(open_trace(output, ReadOptions()))
    assert audit.spurious.count == audit.needed.count == (1,) * 250


def test_a_merge_keeps_the_rules_that_its_parts_share(read):
    def part(protocol, kind):
        rules = {"protocol": protocol, "ordered_window": 32, "messages": {kind: {"resends": 4}}}
        return replace(read(f"time,event,node,seq\n0,tx,{kind},1\n1,ack,{kind},1\n"), metadata=rules)

    alike = merge([part("coap", "a"), part("coap", "b")])
    assert (alike.metadata["ordered_window"], sorted(alike.metadata["messages"])) == (32, ["a", "b"])
    unlike = merge([part("coap", "a"), part("sip", "b")])
    assert ("messages" in unlike.metadata, unlike.warnings) == (False, ())
