"""The cache never gives the code for other types or for an older source."""

import runpy
import sys
from types import ModuleType

import numba
import pytest

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "adding", ModuleType("adding"))

    def load(amount=None):
        file = tmp_path / "adding.py"
        if amount:
            file.write_text(
                f"from analyzer.support.jit import kernel\nAMOUNT = {amount}\n"
                "@kernel\ndef add(value):\n    return value + AMOUNT\n"
            )
        return runpy.run_path(str(file), run_name="adding")["add"]

    return load


def test_each_mix_of_types_is_kept_until_the_source_changes(fresh):
    assert (fresh(1)(1), fresh()(0.5)) == (2, 1.5)
    add = fresh()
    assert (add(0.5), add(1), len(add.stats.cache_hits)) == (1.5, 2, 2)
    assert (fresh(100)(1), fresh()(0.5)) == (101, 100.5)


def test_a_swapped_or_damaged_entry_is_compiled_again(fresh, tmp_path):
    assert (fresh(1)(1), fresh()(0.5)) == (2, 1.5)
    one, other = tmp_path.rglob("*.nbc")
    one.write_bytes(other.read_bytes())
    other.write_bytes(other.read_bytes()[:-100])
    add = fresh()
    assert (add(0.5), add(1), len(add.stats.cache_misses)) == (1.5, 2, 2)
