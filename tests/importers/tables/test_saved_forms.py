"""A table as people save it means what the clean one does."""

import csv
import gzip
import io
import json
import unicodedata

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analyzer.importers.tables import text
from tests.importers.tables.samples import REQUEST_EVENTS, REQUESTS, events, warned

HEADER, *ROWS = REQUESTS.splitlines()
BODY = "\n".join(ROWS) + "\n"
RECORDS = [
    {"client": "zürich", "start_s": 0.5, "latency_ms": 12.5, "timed_out": False, "size": 1200},
    {"client": "b", "start_s": 1.25, "latency_ms": 200, "timed_out": True, "size": 800},
    {"client": "zürich", "start_s": 2, "latency_ms": 40, "timed_out": False, "size": 1500},
]
ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)


def each_line(change, lines=(HEADER, *ROWS)):
    return "".join(change(line) + "\n" for line in lines)


def each_record(change):
    return each_line(lambda record: json.dumps(change(record)), RECORDS)


FORMS = {
    "clean": REQUESTS,
    "gzip": gzip.compress(REQUESTS.encode()),
    "zstd": pa.compress(REQUESTS.encode(), "zstd", asbytes=True),
    **{name: REQUESTS.encode(name) for name in ENCODINGS},
    "decomposed accents": unicodedata.normalize("NFD", REQUESTS),
    "CRLF": REQUESTS.replace("\n", "\r\n"),
    "CR": REQUESTS.replace("\n", "\r"),
    "CRCRLF": REQUESTS.replace("\n", "\r\r\n"),
    "no last line end": REQUESTS.rstrip(),
    "tabs": REQUESTS.replace(",", "\t"),
    "aligned with spaces": REQUESTS.replace(",", "   "),
    "decimal commas": REQUESTS.replace(",", ";").replace(".", ","),
    "thousands points": REQUESTS.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands spaces": REQUESTS.replace("1200", "1\u202f200"),
    "thousands commas": REQUESTS.replace("1200", '"1,200"'),
    "exponents": REQUESTS.replace("12.5", "1.25E+01"),
    "full-width digits": REQUESTS.replace("12.5", "１２．５"),
    "units in cells": REQUESTS.replace("12.5", "12500 µs")
    .replace(",40,", ",0.04s,")
    .replace("1200", "1.2 kB"),
    "a row of units": "client,start,latency,timed_out,size\n,(s),ms,,bytes\n" + BODY,
    "sep line": "sep=:\n" + REQUESTS.replace(",", ":"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted after spaces": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "spaces": REQUESTS.replace(",", " , "),
    "upper case": HEADER.upper() + "\n" + BODY.replace("true", "TRUE").replace("false", "No"),
    "names as words": "Client ID,Start time (s),Response time [ms],Timed out?,Bytes\n" + BODY,
    "camel case": "clientId,startSeconds,durationMs,isTimeout,sizeBytes\n" + BODY,
    "title": "Load test; start, end\nExported,2024-01-31\n\n" + REQUESTS,
    "comments and a fence": "```csv\n" + REQUESTS.replace("\nb,", "\n# a note\nb,") + "```\n",
    "Markdown": each_line(
        lambda line: f"| {line.replace(',', ' | ')} |", [HEADER, ",".join(["---"] * 5), *ROWS]
    ),
    "empty rows": REQUESTS.replace("\nb,", "\n\n  \n,,,,\nb,") + ",,,,\n",
    "separator after rows": HEADER + "\n" + each_line(lambda line: line + ",", ROWS),
    "other columns": each_line(lambda line: f'"x\ny",{line},5" disk'),
    "unsorted": each_line(str, [HEADER, *reversed(ROWS)]),
    "JSON Lines": JSON_LINES,
    "JSON array": json.dumps(RECORDS),
    "indented JSON array": json.dumps(RECORDS, indent=2),
    "JSON with a comment": "// requests\n\n" + JSON_LINES,
    "JSON of strings": each_record(lambda record: {key: str(value) for key, value in record.items()}),
    "JSON with NaN": each_record(lambda record: record | {"cpu": float("nan")}),
    "nested JSON": each_record(lambda record: {"level": "info", "request": record}),
    "JSON flag only if set": each_record(
        lambda record: {key: value for key, value in record.items() if value}
    ),
    "JSON keys in two cases": JSON_LINES.replace("client", "Client", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_events(read, form):
    trace = read(FORMS[form])
    assert events(trace) == REQUEST_EVENTS
    assert not trace.skipped


@pytest.mark.parametrize(
    "form", ["CRLF", "utf-16", "other columns", "indented JSON array", "JSON flag only if set"]
)
@pytest.mark.parametrize("size", [87, 92, 101])
def test_blocks_may_end_anywhere(read, monkeypatch, form, size):
    monkeypatch.setattr(text, "BLOCK_BYTES", size)
    assert events(read(FORMS[form])) == REQUEST_EVENTS


@given(st.lists(st.text('ab,;" \n\t', max_size=5), min_size=3, max_size=3), st.sampled_from(",;\t"))
def test_whatever_the_csv_module_writes(read, notes, separator):
    file = io.StringIO()
    lines = [[note, *line.split(",")] for note, line in zip(["note", *notes], [HEADER, *ROWS], strict=True)]
    csv.writer(file, delimiter=separator).writerows(lines)
    assert events(read(file.getvalue())) == REQUEST_EVENTS


def test_a_letter_that_a_chunk_cuts_does_not_hide_the_encoding(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", REQUESTS.rindex("ü") + 2)
    assert events(read(REQUESTS)) == REQUEST_EVENTS


def test_another_code_page_must_be_named(read, refusal):
    content = REQUESTS.replace("zürich", "Киев").encode("cp1251")
    assert read(content, encoding="cp1251").nodes == ("b", "Киев")
    assert "line 2: it is not UTF-8 text" in refusal(content, encoding="utf-8")
    assert "--encoding: 'zlib' is not a text encoding" in refusal(content, encoding="zlib")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (REQUESTS + "Total,3.75,252.5,,3500\n", "rows of totals"),
        (REQUESTS.replace("\nb,", f"\n\ufeff{HEADER}\nb,"), "repeated headers"),
        (REQUESTS + "b,3,1", "cut last line"),
        (REQUESTS + 'b,3,10,"fal', "cut last line"),
        (REQUESTS + "b,3,10,false,1e", "cut last line"),
        (JSON_LINES + '{"client": "b", "sta', "cut last line"),
        (json.dumps([*RECORDS, RECORDS[0]], indent=1)[:-30], "cut last line"),
    ],
)
def test_rows_that_are_not_data_are_counted(read, content, reason):
    trace = read(content)
    assert events(trace) == REQUEST_EVENTS
    assert trace.skipped == {reason: 1}


def test_a_client_may_be_called_total(read):
    assert read(REQUESTS.replace("zürich", "total")).rows == 6


def test_a_last_field_that_looks_cut_is_pointed_out(read):
    assert warned(read(REQUESTS[:-3]), "line 4", "'15'", "cut short")


def test_a_cut_gzip_stream_gives_its_whole_lines(read):
    content = HEADER + "\n" + "".join(f"a,{start},{start % 97}.5,false,1000\n" for start in range(20_000))
    trace = read(gzip.compress(content.encode())[:-2000])
    assert 0 < trace.rows < 40_000
    assert {row[4] for row in events(trace) if row[1] == "tx"} == {1000}
    assert warned(trace, "gzip stream is cut short")


def test_short_rows_are_pointed_out(read):
    assert warned(read(REQUESTS.replace(",800", "")), "line 3 has fewer fields")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (REQUESTS.replace("12.5", "12,5"), "line 2: 'zürich,0.5,12,5,false,1200' has 6 fields"),
        (REQUESTS.replace("\nb,", '\n"b,'), "line 3: a double quote"),
        (REQUESTS.replace("\nzürich", '\n"zürich'), "line 2: a double quote"),
        (
            "Title\n\n" + REQUESTS.replace("\nb,", '\n"b\nc",').replace(",40,", ",?,"),
            "line 7, column 'latency_ms'",
        ),
        (JSON_LINES.replace("800}", "800"), "line 2: not valid JSON"),
        (json.dumps(RECORDS, indent=1).replace("200,", '"?",'), "line 9, column 'latency_ms'"),
        (BODY, "no column names"),
        (HEADER, "column names but no rows"),
    ],
)
def test_faults_are_placed_on_the_files_own_lines(refusal, content, message):
    assert message in refusal(content)
