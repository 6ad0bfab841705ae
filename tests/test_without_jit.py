"""With NUMBA_DISABLE_JIT=1 the kernels are plain Python, and NumPy checks every index."""

import gzip
import json
import os
import subprocess
import sys

import pytest

RUNS = 8
"""Replays of requests, for which the interpreter needs a quarter of a second each."""


def leaves(value):
    """Return a document's numbers. Texts, which may round them, are left out."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [value] if isinstance(value, int | float) else [leaf for item in items for leaf in leaves(item)]


@pytest.mark.parametrize(
    "command",
    [
        "analyze three_senders.parquet --to 2s --no-replay",
        "analyze heavy_tail.parquet --to 2s",
        "analyze tcp_stall.pcap.gz",
        "whatif checkout.csv.gz --from 14s --to 16.5s --scale 0.5",
    ],
)
def test_the_interpreter_gives_the_same_answer_as_the_compiler(cli, monkeypatch, samples, tmp_path, command):
    name, file, *flags = command.split()
    source = samples / file
    if file.endswith(".pcap.gz"):  # --to would not spare the interpreter from reading every frame.
        frames = gzip.decompress(source.read_bytes())
        source = tmp_path / "start.pcap"
        source.write_bytes(frames[: len(frames) // 6])
    arguments = (name, source, *flags, "--json")
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", RUNS)
    program = "import analyzer.cli, analyzer.requests.predict.replay as replay"
    plain = subprocess.run(
        [sys.executable, "-c", f"{program}; replay._MOST_RUNS = {RUNS}; analyzer.cli.run()", *arguments],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert (plain.returncode, "Warning" in plain.stderr) == (0, False), plain.stderr
    compiled = json.loads(cli(*arguments).out)
    assert leaves(json.loads(plain.stdout)) == pytest.approx(leaves(compiled), rel=1e-9)
    assert name == "whatif" or any(compiled["counts"]["timeout_periods"])
