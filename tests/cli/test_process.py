"""The command as a process: bad input, signals, full disks, closed pipes, and installs."""

import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest

import analyzer
from analyzer.cli.demo import SAMPLES
from tests.conftest import COMMAND, ROOT


@pytest.mark.parametrize(
    ("arguments", "spared"),
    [
        (["convert", "tcp_stall.pcap.gz", "-o", "out"], ["polars", "analyzer.results"]),
        (["analyze", "udp_real.parquet", "--no-replay"], ["polars", "analyzer.requests", "analyzer.tcp"]),
    ],
)
def test_a_command_imports_no_model_or_library_that_it_does_not_use(
    process, samples, tmp_path, arguments, spared
):
    command, file, *flags = arguments
    done = process(
        command, samples / file, *flags, cwd=tmp_path, environment={"PYTHONPROFILEIMPORTTIME": "1"}
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "numba" in imported) == (0, True)
    assert imported.isdisjoint(spared)


def test_help_and_version_import_nothing_slow(process):
    done = process("--version", environment={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.stdout == f"ipa-analyzer {analyzer.__version__}\n"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "numba", "polars", "pyarrow", "rich", "jsonschema"}


@pytest.mark.parametrize("command", ["analyze", "whatif", "tune", "events", "convert", "simulate", "check"])
def test_each_command_has_help_and_needs_a_file(cli, command):
    assert f"usage: ipa-analyzer {command} " in cli(command, "--help").out
    assert cli(command).status == 2


@pytest.mark.parametrize("command", ["analyze", "whatif", "tune", "events", "convert"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (0, "the file is empty"),
        (5000, "cut short or damaged"),
        (bytes(range(256)) * 9, ""),
    ],
    ids=["missing", "empty", "cut", "noise"],
)
def test_a_bad_file_is_named_with_its_cause(cli, samples, tmp_path, command, content, cause):
    file = tmp_path / "bad.parquet"
    if content is not None:
        file.write_bytes(
            (samples / "udp_real.parquet").read_bytes()[:content] if isinstance(content, int) else content
        )
    done = cli(command, file, *(["-o", tmp_path / "out"] if command in ("events", "convert") else []))
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith(f"error: {file}: ")
    assert cause in done.err
    assert list(tmp_path.iterdir()) == ([] if content is None else [file])


@pytest.mark.usefixtures("fewest_replays")
def test_damage_anywhere_in_a_parquet_file_is_an_error_or_harmless(cli, samples, tmp_path):
    whole, statuses = (samples / "heavy_tail.parquet").read_bytes(), set()
    for place in range(4, len(whole), 13):
        (tmp_path / "trace").write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        statuses.add(cli("analyze", tmp_path / "trace", "--no-replay").status)
    assert statuses == {0, 2}


@pytest.mark.parametrize(
    "flags", [["events", "-o"], ["convert", "-o"], ["analyze", "--html"], ["analyze", "--summary"]]
)
def test_an_input_is_never_overwritten(cli, samples, tmp_path, flags):
    file = shutil.copy(samples / "heavy_tail.parquet", tmp_path)
    (tmp_path / "alias").symlink_to(file)
    done = cli(flags[0], file, flags[1], tmp_path / "alias")
    assert done.status == 2
    assert "would replace an input" in done.err
    assert (tmp_path / "alias").read_bytes() == (samples / "heavy_tail.parquet").read_bytes()


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "three_senders.toml", "-o"],
        ["events", "udp_real.parquet", "-o"],
        ["convert", "udp_real.parquet", "-o"],
        ["analyze", "heavy_tail.parquet", "--html"],
    ],
    ids=lambda arguments: arguments[0],
)
@pytest.mark.usefixtures("fewest_replays")
def test_a_full_disk_leaves_the_old_output_and_no_half_file(cli, samples, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(samples)
    assert cli(*arguments, tmp_path / "out").status == 0  # Under the limit, kernels could not be loaded.
    (tmp_path / "out").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        done = cli(*arguments, tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.status == 2
    assert f"error: {tmp_path / 'out'}: cannot write it" in done.err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out", "old")]


def test_a_closed_pipe_is_quiet(process, samples):
    reader, writer = os.pipe()
    os.close(reader)
    done = process("analyze", samples / "heavy_tail.parquet", stdout=writer)
    os.close(writer)
    assert done.returncode == 141
    assert "rror" not in done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_standard_output_is_an_error(process, samples):
    with open("/dev/full", "w") as full:
        done = process("analyze", samples / "heavy_tail.parquet", stdout=full)
    assert done.returncode == 2
    assert done.stderr.endswith("error: standard output: cannot write it: no space left on device\n")


def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_no_file(samples, tmp_path):
    (tmp_path / "long.toml").write_text(
        (samples / "three_senders.toml").read_text().replace('"30s"', '"50h"')
    )
    reader, terminal = pty.openpty()
    command = [*COMMAND, "simulate", "long.toml", "-o", "out.parquet"]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as running:
        os.close(terminal)
        shown, give_up = b"", time.monotonic() + 120
        while b"Simulating" not in shown and time.monotonic() < give_up:
            shown += os.read(reader, 4096)
        assert len(list(tmp_path.iterdir())) == 2
        running.send_signal(signal.SIGINT)
        assert running.wait(60) == 130
    os.close(reader)
    assert b"Simulating" in shown
    assert [file.name for file in tmp_path.iterdir()] == ["long.toml"]


@pytest.mark.parametrize(
    "old_and_new", [('"30s"', '"100000h"'), ('name = "a"', 'name = "a"\ncount = 99999999999')]
)
def test_past_a_limit_the_refusal_needs_little_memory_or_time(process, samples, tmp_path, old_and_new):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    (tmp_path / "huge.toml").write_text((samples / "three_senders.toml").read_text().replace(*old_and_new))
    done = process("simulate", tmp_path / "huge.toml", "-o", tmp_path / "out", preexec_fn=cap)
    assert done.returncode == 2
    assert "than the limit of" in done.stderr


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_elsewhere_has_its_samples_and_schemas_and_needs_no_cache(tmp_path, samples, source):
    def python(*arguments, **options):
        return subprocess.run(
            [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
        )

    if source == "git" and not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("this is not a git checkout")
    if source == "wheel":
        python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, check=True)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    site = tmp_path / "site"
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    python("-m", "pip", "install", *flags, package, check=True)
    # Permissions would not stop root, so a file stands wherever a cache folder could be made.
    (tmp_path / "home").touch()
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    environment = {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home"), "PATH": os.environ["PATH"]}
    for sample in SAMPLES.values():
        assert (site / "analyzer/samples" / sample.file).read_bytes() == (samples / sample.file).read_bytes()
    assert len(list(site.glob("analyzer/schemas/*.json"))) == len(list(ROOT.glob("schemas/*.json"))) > 0
    script = (
        f"from analyzer.cli.demo import sample_path; print(sample_path({SAMPLES['flow'].file!r}), end='')"
    )
    sample = python("-c", script, env=environment, cwd=tmp_path).stdout
    assert sample.startswith(str(site))
    # This checks the sample's metadata against a schema.
    done = python(
        site / "bin" / "ipa-analyzer", "convert", sample, "-o", "out", env=environment, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(" to out.\n")
    script = "from analyzer.support import jit, kernel_cache\n"
    script += "print(kernel_cache.folder(), jit.kernel(lambda: 7)())"
    assert python("-c", script, env=environment, cwd=tmp_path).stdout == "None 7\n"
    assert not list(site.rglob("*.zip"))
