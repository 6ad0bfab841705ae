"""Whatever a tool's log holds, the outcome is a valid trace or an `InputError`."""

import random

import numpy as np
import pytest

from analyzer.support import limits
from analyzer.support.errors import InputError
from tests.importers.logs.writers import LOGS
from tests.importers.tables.test_hostile import DEEP, mutated

XML = '<testResults><httpSample t="1" ts="1750000000000" s="true" lb="&a;"/></testResults>\n'


@pytest.mark.parametrize("entity", ['"text"', 'SYSTEM "entity.txt"'])
def test_xml_entities_are_never_expanded(refusal, entity):
    assert "line 1: not valid XML: it has a DOCTYPE" in refusal(
        f"<!DOCTYPE testResults [<!ENTITY a {entity}>]>\n{XML}"
    )


@pytest.mark.parametrize(
    "content",
    [
        "<testResults>" + "<sample>" * 10_000 + "\n",
        f'{{"log": {{"entries": {DEEP}}}}}',
        LOGS["Caddy JSON"] + f'{{"msg": {DEEP}}}\n',
    ],
    ids=["XML", "a document", "a line"],
)
def test_deep_nesting_is_refused(refusal, content):
    assert "nested deeper than the limit" in refusal(content)


def test_a_document_may_be_longer_than_a_line_but_has_a_limit(read, refusal, monkeypatch):
    monkeypatch.setattr(limits, "RECORD_BYTES", 100)
    assert read(LOGS["Jaeger JSON (client spans)"]).rows == 24
    monkeypatch.setattr(limits, "DOCUMENT_BYTES", 1000)
    assert "longer than the limit" in refusal(LOGS["HAR"])


@pytest.mark.parametrize("name", LOGS)
def test_mutations(read, name):
    generator, read_some = random.Random(name), False
    for _ in range(8):
        try:
            trace = read(mutated(LOGS[name], generator))
        except InputError:
            continue
        read_some = True
        assert all(np.isfinite(rows.time).all() for rows in trace.batches())
    assert read_some
