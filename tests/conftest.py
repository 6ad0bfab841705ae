import gc
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
from hypothesis import HealthCheck, settings

from analyzer.cli import main
from tests.flow.systems import frame_of, three_nodes

gc.set_threshold(100_000)  # Each collection walks all of numba's objects.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
RECORDINGS = ROOT / "tests" / "recordings"
COMMAND = [sys.executable, "-m", "analyzer"]
HOSTILE = ["[bold red]a[/]", "\x1b[2J\x07b\n", "<script>alert(1)</script>$x^$&"]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would end with the files of fewest tests, which are slow.


def pytest_collection_modifyitems(items):
    """Start with the files of this folder. They take longest, and at the end would leave a core idle."""
    items.sort(key=lambda item: item.path.parent != ROOT / "tests")


@pytest.fixture(scope="session")
def reference_data():
    """Recordings with known answers. They are too large, or not ours, to keep in the repository."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference recordings are not here")
    return folder


@pytest.fixture(scope="session")
def samples():
    return ROOT / "sample_traces"


@pytest.fixture(autouse=True)
def _strict_errors(monkeypatch):
    """An internal error is a failure, and not a polite message."""
    monkeypatch.setenv("IPA_ANALYZER_DEBUG", "1")


@pytest.fixture
def few_replays(monkeypatch):
    """For tests of words, forms and errors. Those of accuracy replay as often as a user's run does."""
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", 8)
    monkeypatch.setattr("analyzer.flow.replay.replayer._MOST_REPEATS", 8)


@pytest.fixture
def fewest_replays(monkeypatch):
    """For tests that look at no predicted figure, only at the form of the answer."""
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", 4)
    monkeypatch.setattr("analyzer.flow.replay.replayer._MOST_REPEATS", 4)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process, at 80 columns, and return its status and output."""
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    for name in ("FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, words=" ".join(out.split()))

    return run


@pytest.fixture
def process():
    """Run the command as a process, with its errors explained as a user would see them."""

    def run(*arguments, environment=None, **options):
        clean = {name: value for name, value in os.environ.items() if name != "IPA_ANALYZER_DEBUG"}
        options = {
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "text": True,
            "timeout": 200,
        } | options
        return subprocess.run([*COMMAND, *map(str, arguments)], env=clean | (environment or {}), **options)

    return run


@pytest.fixture
def hostile(tmp_path):
    """A trace whose file and nodes have names that are markup, terminal escapes and HTML."""
    file = tmp_path / "[link=x]\x1b[31m<b>.parquet"
    frame_of(three_nodes(25)).with_columns(pl.col("node").replace(list("abc"), HOSTILE)).write_parquet(file)
    return file
