"""Whatever a file holds, the outcome is a valid trace or an `InputError`."""

import gzip
import random

import numpy as np
import pytest

from analyzer.support import limits
from analyzer.support.errors import InputError
from tests.importers.tables.samples import REQUESTS
from tests.importers.tables.test_event_rows import FLUID
from tests.importers.tables.test_saved_forms import FORMS, HEADER, JSON_LINES

DEEP = "[" * 100_000 + "]" * 100_000
HOSTILE = {
    "random bytes": (lambda: random.Random(0).randbytes(5000), "it holds binary data"),
    "zeros": (lambda: bytes(5000), "the file is empty"),
    "prose": (lambda: "Dear reader,\nthis is a letter.\n", "no capture, Parquet file or table"),
    "a cut zip": (lambda: b"PK\x03\x04rest", "zip archive is cut short"),
    "cut Parquet": (lambda: b"PAR1" + bytes(100), "cut short or damaged"),
    "only line ends": (lambda: "\n \n", "the file is empty"),
    "a huge line": (lambda: REQUESTS + "x" * (limits.RECORD_BYTES + 1), "line 5: the line is longer"),
    "a huge name": (lambda: REQUESTS.replace("b,", "b" * 2000 + ","), "longer than the limit of 1,000"),
    "many columns": (lambda: HEADER + ",x" * 20_000 + "\n", "more columns than the limit"),
    "many keys": (lambda: "".join(f'{{"k{key}": 1}}\n' for key in range(20_000)), "more keys than the limit"),
    "deep JSON": (lambda: JSON_LINES + f'{{"client": {DEEP}}}\n', "line 4: nested deeper"),
    "a deep array": (lambda: f'[{{"client": {DEEP}}}]\n', "line 1: nested deeper"),
    "a bomb of line ends": (
        lambda: gzip.compress(REQUESTS.encode() + b"\n" * 2**23),
        "not rows of the table",
    ),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_refused(refusal, name):
    make, message = HOSTILE[name]
    assert message in refusal(make())


def test_a_bomb_of_good_rows(refusal, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 2**16)
    monkeypatch.setattr(limits, "EXPANSION", 10)
    assert "expands by more than" in refusal(gzip.compress((REQUESTS + "a,1,1,no,1\n" * 10**5).encode()))


def test_too_many_clients(refusal, monkeypatch):
    monkeypatch.setattr(limits, "NODES", 2)
    assert "line 5, column 'client': 'c' is past the limit" in refusal(REQUESTS + "c,3,1,false,1\n")


PIECES = [*',;"\n\t-.:{}[]0', "", "\0", "é", "1e400", "9" * 30, "nan", "null", "ms", "2024-01-31", "\\ud800"]
DATED = "client,start,end,status,timeout_s\na,31/01/2024 10:00:00.5,31/01/2024 10:00:01,timeout,0.4\n"
SEEDS = [REQUESTS, FLUID, DATED, JSON_LINES, FORMS["decimal commas"], FORMS["indented JSON array"]]


def mutated(content, generator):
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(content))
        content = content[:at] + generator.choice(PIECES) + content[at + generator.choice((0, 1, 4)) :]
    return content


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_mutations(read, seed):
    generator, outcomes = random.Random(seed), set()
    for _ in range(60):
        try:
            trace = read(mutated(SEEDS[seed], generator))
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(np.isfinite(rows.time).all() for rows in trace.read())
    assert outcomes == {"read", "refused"}
