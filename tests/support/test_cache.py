"""The cache never gives the code for other types or for an older source, and its faults cost only time."""

import runpy
import subprocess
import sys
from types import ModuleType

import numba
import pytest
from numba.core import event

from analyzer.support import kernel_cache
from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
ADDING = (
    "from analyzer.support.jit import kernel\n@kernel\ndef add(value, more=1):\n    return value + more\n"
)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Calls a kernel as a new process would find it, and counts its compilations."""
    (tmp_path / "cache").mkdir()
    (tmp_path / "adding.py").write_text(ADDING)
    monkeypatch.setattr(kernel_cache, "folder", lambda: tmp_path / "cache")
    monkeypatch.setitem(sys.modules, "adding", ModuleType("adding"))

    def call(*values, **named):
        add = runpy.run_path(str(tmp_path / "adding.py"), run_name="adding")["add"]
        with event.install_recorder("numba:compile") as compilations:
            return [add(value, **named) for value in values], len(compilations.buffer) // 2

    return call


def test_each_mix_of_types_is_compiled_once(fresh):
    assert (fresh(1, 2), fresh(0.5, 1)) == (([2, 3], 1), ([1.5, 2], 1))
    assert fresh(1, 0.5, more=3) == ([4, 3.5], 0)


def test_a_swapped_or_damaged_entry_is_compiled_again(fresh, tmp_path):
    fresh(1, 0.5)
    one, other = (tmp_path / "cache").iterdir()
    content = other.read_bytes()
    one.write_bytes(content)
    other.write_bytes(content[: len(content) // 2] + b"\xff" * 8 + content[len(content) // 2 + 8 :])
    assert (fresh(1, 0.5), fresh(1, 0.5)) == (([2, 1.5], 2), ([2, 1.5], 0))


def test_a_cache_that_vanished_costs_a_compilation(fresh, tmp_path):
    (tmp_path / "cache").rmdir()
    assert fresh(1) == ([2], 1)


def test_an_edit_to_any_file_starts_a_new_cache_and_old_ones_are_removed(tmp_path, monkeypatch):
    source = tmp_path / "package" / "support" / "kernel_cache.py"
    source.parent.mkdir(parents=True)
    source.write_bytes((ROOT / "analyzer" / "support" / "kernel_cache.py").read_bytes())
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def folder_with(constant):
        (tmp_path / "package" / "constants.py").write_text(f"AMOUNT = {constant}")
        return runpy.run_path(str(source))["folder"]()

    folders = [folder_with(constant) for constant in (0, *range(8))]
    assert folders[0] == folders[1]
    assert len(set(folders)) == 8
    assert folders[-1].is_dir()
    assert len(list((tmp_path / "cache").iterdir())) == 5


def test_what_is_compiled_ahead_is_what_a_capture_needs(samples):
    script = f"""
import analyzer
from analyzer.cli.compiling import rehearse
from analyzer.support import jit
asked, compile_cached = [], jit.compile_cached
jit.compile_cached = lambda function, *rest: asked.append(function) or compile_cached(function, *rest)
rehearse()
ahead, asked = set(asked), []
analyzer.analyze({str(samples / "tcp_stall.pcap.gz")!r})
assert len(ahead) > 3 and asked and not ahead & set(asked), ahead & set(asked)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
