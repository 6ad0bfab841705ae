"""Compressed files, archives, workbooks, streams, folders and rotated parts."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.support import limits
from analyzer.support.errors import InputError
from tests.conftest import ROOT
from tests.importers.logs.writers import summary
from tests.importers.tables.samples import REQUEST_EVENTS, REQUESTS, events, times, warned
from tests.importers.tables.test_retries import LOG

EVENTS = pl.DataFrame(
    {"time": [0.0, 0.5, 1.0, 1.5], "event": ["tx", "tx", "ack", "ack"], "node": list("abab"), "seq": 0}
)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def parquet(frame, **options):
    pq.write_table(pa.table(frame), file := io.BytesIO(), **options)
    return file.getvalue()


def long_window(data):
    """A frame that declares a window of 2 GiB, with one raw block."""
    return b"\x28\xb5\x2f\xfd\x00\xa8" + (len(data) << 3 | 1).to_bytes(3, "little") + data


PACKERS = {
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "zip": lambda data: zipped(**{"a": data, "__MACOSX/._a": "x"}),
    "gzip in zip": lambda data: zipped(a=gzip.compress(data)),
    "padded gzip": lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:]) + bytes(500),
    "skippable zstd": lambda data: b"\x50\x2a\x4d\x18\1\0\0\0x" + pa.compress(data, "zstd", asbytes=True),
    "long zstd": long_window,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_any_input_may_be_packed(read, packer):
    capture = next((ROOT / "sample_traces").glob("*.pcap*")).read_bytes()
    capture = (gzip.decompress(capture) if capture.startswith(b"\x1f\x8b") else capture)[:20_000]
    for content in (REQUESTS.encode(), parquet(EVENTS.to_arrow()), capture):
        plain = events(read(content))
        trace = read(PACKERS[packer](content))
        assert events(trace) == plain
        assert trace.name.endswith("table")


def test_an_archive_of_several_files_needs_join(read, refusal):
    header, *rows = REQUESTS.splitlines(keepends=True)
    content = zipped(**{f"log.{number}": header + row for number, row in enumerate(rows)})
    assert "holds 3 files" in refusal(content)
    assert events(read(content, join=True)) == REQUEST_EVENTS


@pytest.mark.parametrize("packer", ["xz", "bzip2", "zip"])
def test_a_bomb_is_refused(refusal, monkeypatch, packer):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 2**16)
    monkeypatch.setattr(limits, "EXPANSION", 10)
    assert "expands by more than" in refusal(PACKERS[packer]((REQUESTS + "a,1,1,no,1\n" * 50_000).encode()))


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["About this test"])
    page = book.create_sheet("data")
    for row in (["A title"], [], REQUESTS.split()[0].split(","), *pl.read_csv(REQUESTS.encode()).rows()):
        page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbook(read, refusal):
    trace = read(workbook())
    assert events(trace) == REQUEST_EVENTS
    assert warned(trace, "only 'data' is read")
    with zipfile.ZipFile(io.BytesIO(workbook())) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    page = "xl/worksheets/sheet2.xml"
    assert "DOCTYPE" in refusal(zipped(**members | {page: b'<!DOCTYPE a [<!ENTITY b "c">]>' + members[page]}))
    assert "workbook is damaged" in refusal(zipped(**members | {page: members[page][:-99]}))


def test_standard_input_leaves_nothing_behind(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-m", "analyzer", "convert", "-", "-o", tmp_path / "t.parquet"]
    done = subprocess.run(
        command,
        input=gzip.compress(REQUESTS.encode()),
        env={"TMPDIR": scratch},
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    assert b"3 transmissions" in done.stdout
    assert not list(scratch.iterdir())


def test_a_folder_of_parts_is_one_trace(tmp_path):
    right = events(open_trace(EVENTS, ReadOptions()))
    EVENTS.write_parquet(tmp_path / "hive", partition_by="node")
    for path in (tmp_path / "hive").rglob("*.parquet"):
        path.write_bytes(parquet(pq.ParquetFile(path).read(["time", "event", "seq"])))
    for form, write in (("parquet", pl.DataFrame.write_parquet), ("csv", pl.DataFrame.write_csv)):
        (tmp_path / form).mkdir()
        (tmp_path / form / "_SUCCESS").touch()
        for number in (0, 1):
            write(EVENTS.slice(2 * number, 2), tmp_path / form / f"part-0000{number}-c000.{form}")
    for folder in ("hive", "parquet", "csv"):
        trace = open_trace(tmp_path / folder, ReadOptions())
        assert (events(trace), trace.name) == (right, str(tmp_path / folder))


def test_a_retry_finds_its_request_in_the_file_before(tmp_path):
    header, *rows = LOG.splitlines(keepends=True)
    (old := tmp_path / "log.1.gz").write_bytes(gzip.compress("".join([header, *rows[:3]]).encode()))
    (new := tmp_path / "log").write_text("".join([header, *rows[3:]]))
    (begun := tmp_path / "log.0").touch()
    (idle := tmp_path / "log.2.gz").write_bytes(gzip.compress(b""))
    trace = open_trace([begun, new, old, idle], ReadOptions())
    assert (summary(trace)["requests"], trace.nodes, trace.skipped) == (3, ("a", "b"), {})
    with pytest.raises(InputError, match="given twice"):
        open_trace([new, new], ReadOptions())
    (other := tmp_path / "t.parquet").write_bytes(parquet(EVENTS.to_arrow()))
    with pytest.raises(InputError, match="not parts of one trace"):
        open_trace([new, other], ReadOptions())


def test_a_page_that_fails_its_checksum(refusal):
    content = parquet(EVENTS.to_arrow(), write_page_checksum=True, compression="none", use_dictionary=False)
    assert "fails its checksum" in refusal(content.replace(bytes(6) + b"\xe0\x3f", bytes(6) + b"\xe1\x3f", 1))


def test_uuids_are_names_and_intervals_are_durations(read):
    name = uuid.UUID(int=7)
    nodes = pa.array([name.bytes] * 4, pa.uuid())
    assert read(parquet(EVENTS.to_arrow().set_column(2, "node", nodes))).nodes == (str(name),)
    table = pa.table({"client": nodes[:1], "start_s": [1], "latency": [pa.MonthDayNano([0, 0, 250_000_000])]})
    trace = open_trace(table, ReadOptions())
    assert (trace.nodes, times(trace, "ack")) == ((str(name),), [1.25])


def test_parquets_own_interval():
    """DuckDB wrote the file, since pyarrow cannot write this type."""
    found = summary(open_trace(Path(__file__).with_name("duckdb_interval.parquet"), ReadOptions()))
    assert (found["requests"], found["timeouts"], found["median"]) == (40, 4, 0.0675)


def test_the_parts_of_a_capture_are_joined(tmp_path):
    whole = next((ROOT / "sample_traces").glob("*.pcap*")).read_bytes()
    whole = gzip.decompress(whole) if whole.startswith(b"\x1f\x8b") else whole
    ends = [24]
    while len(ends) <= 400:
        ends.append(ends[-1] + 16 + int.from_bytes(whole[ends[-1] + 8 : ends[-1] + 12], "little"))
    (one := tmp_path / "one").write_bytes(whole[: ends[400]])
    (first := tmp_path / "first").write_bytes(lzma.compress(whole[: ends[200]]))
    (second := tmp_path / "second").write_bytes(zipped(a=whole[:24] + whole[ends[200] : ends[400]]))
    assert events(open_trace([second, first], ReadOptions())) == events(open_trace(one, ReadOptions()))
