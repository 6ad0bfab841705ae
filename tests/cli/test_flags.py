"""Every flag of every command, typed on the command line, changes the answer or is refused."""

import shlex
import shutil
from argparse import _SubParsersAction

import polars as pl
import pytest

import analyzer
from analyzer.cli.arguments import build_parser
from tests.conftest import RECORDINGS, ROOT

pytestmark = pytest.mark.usefixtures("fewest_replays")

# For each flag, a file and a value with which it must change the answer.
EFFECTS = {
    "--from": "requests 5s",
    "--to": "requests 5s",
    "--timeout": "requests 1.2s",
    "--model": "packets requests",
    "--workers": "requests 1",
    "--drops-expired": "requests yes",
    "--only": "requests web",
    "--exclude": "requests web",
    "--route": "table '/users/{name}'",
    "--answered": "table 404",
    "--sample-rate": "requests 50%",
    "--format": "capture dns",
    "--log-format": "nginx '$msec $request_time $status'",
    "--column": "table client=path",
    "--time-unit": "table ms",
    "--encoding": "table cp1252",
    "--decimal": "dotted ,",
    "--date-order": "dated dmy",
    "--flow": "capture '*.11:*'",
    "--group": "capture host",
    "--current-min-timeout": "tcp 100ms",
    "--ramp": "fluid 5000",
    "--floor": "fluid 500",
    "--backoff": "fluid 0.3",
    "--cost": "fluid 2",
    "--base-delay": "packets 7ms",
    "--buffer": "fluid 9000",
    "--control": "coap rate",
    "--window": "packets 3",
    "--timer": "sip adaptive",
    "--timer-backoff": "sip 3",
    "--join": "parts",
    "--json": "requests",
    "--top": "requests 1",
    "--force": "misfit",
    "--no-replay": "replayed",
    "--html": "requests out/page.html",
    "--summary": "requests out/summary.parquet",
    "--jacobian": "fluid",
    "--events": "fluid",
    "--pool": "runs",
    "--sweep": "requests",
    "--set": "requests 2s",
    "--scale": "requests 2",
    "--min-timeout": "requests 3s",
    "--attempts": "requests 1",
    "--retry-wait": "requests 2s",
    "--retry-budget": "requests 1%",
    "--load": "requests 2",
    "--hedge": "requests 50ms",
    "--deadline": "requests 500ms",
    "--cancel": "requests yes",
    "--set-workers": "requests 1",
    "--lower": "requests 5s",
    "--upper": "requests 800ms",
    "--common": "fluid",
    "--config": "requests nginx",
    "--min-share": "packets 45%",
    "--selfish": "fluid",
    "--seed": "scenario 5",
    "--junit": "rules out/junit.xml",
}
TESTED_ELSEWHERE = {"--help", "--output", "--scheduler"}
"""Every command here that has an output writes it, and the tests of the cluster start a scheduler."""
OPERANDS = {
    "requests": "requests.csv",
    "replayed": "requests.csv",
    "misfit": "tcp.parquet --model flow",
    "parts": "part1.csv part2.csv",
    "table": "table.csv",
    "dotted": "dotted.csv",
    "dated": "dated.csv",
    "nginx": "nginx.log",
    "fluid": "fluid.parquet",
    "runs": "fluid.parquet other.parquet",
    "packets": "packet.parquet",
    "tcp": "tcp.parquet",
    "graph": "graph.parquet",
    "capture": "tcp_lossy.pcap.gz --to 5s",
    "sip": "sip_storm.pcap.gz",
    "coap": "coap_crowd.pcap.gz",
    "scenario": "heavy_tail.toml",
    "rules": "rules.toml",
}
TINY = ("table", "dotted", "dated", "nginx")
"""Too short for a replay, which would only take time."""
MODELS = {"requests": "requests", "graph": "requests", "tcp": "tcp", "fluid": "flow"}
ONLY_FOR = {
    "requests": "--workers --attempts --retry-wait --retry-budget --load --hedge --deadline --cancel "
    "--set-workers --config --drops-expired",
    "tcp": "--current-min-timeout --jacobian --events",
    "flow": "--cost --base-delay --buffer --min-share --selfish --jacobian --events --drops-expired",
}


def flags_by_command():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, _SubParsersAction))
    return {
        name: [action.option_strings[-1] for action in parser._actions if action.option_strings]
        for name, parser in commands.choices.items()
    }


FLAGS = flags_by_command()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, stored = tmp_path_factory.mktemp("flags"), ROOT / "tests" / "stored"
    for file in (
        *(stored / "v1" / name for name in ("fluid.parquet", "fluid.toml", "packet.parquet")),
        stored / "v2" / "tcp.parquet",
        stored / "v3" / "graph.parquet",
        *(ROOT / "sample_traces" / name for name in ("tcp_lossy.pcap.gz", "heavy_tail.toml")),
        *(RECORDINGS / "udp" / name for name in ("sip_storm.pcap.gz", "coap_crowd.pcap.gz")),
    ):
        shutil.copy(file, folder)
    analyzer.simulate(folder / "fluid.toml", folder / "other.parquet", seed=9)
    rows = pl.read_csv(ROOT / "sample_traces" / "checkout.csv.gz")
    incident = rows.filter(pl.col("outcome") != "ok")["start"].min()
    rows = rows.filter(pl.col("start").is_between(incident - 5, incident + 7))
    for name, part in {"requests": rows, "part1": rows.head(20), "part2": rows.slice(20)}.items():
        part.write_csv(folder / f"{name}.csv")
    texts = {
        "table.csv": ("start,end,status,path", "{0},{0}.2,{status},/users/{user}"),
        "dotted.csv": ("start_s;latency_ms;status", "{0};1.{0:03};{status}"),
        "dated.csv": ("start,latency_ms,status", "0{day}/02/2026 10:00:{0:02},20,{status}"),
        "nginx.log": ("1798000000.000 0.020 200", "17980000{0:02}.500 0.020 {status}"),
    }
    for name, (first, line) in texts.items():
        lines = [
            line.format(n, status=200 if n % 9 else 404, user=("zoë", "bob")[n % 2], day=1 + n // 15)
            for n in range(1, 25)
        ]
        (folder / name).write_text("\n".join([first, *lines, ""]), encoding="utf-8")
    (folder / "rules.toml").write_text('[[rules]]\nname = "a"\ntrace = "fluid.parquet"\nmin_goodput = 1\n')
    return folder


@pytest.fixture(scope="module")
def answers():
    return {}


@pytest.fixture
def answer(cli, folder, answers, monkeypatch):
    """A command's status, and all that it printed and wrote."""
    monkeypatch.chdir(folder)

    def run(command, kind, flag=""):
        operands = OPERANDS[kind]
        if command == "convert":
            operands = operands.partition(" --")[0]
        if command == "compare":
            operands = "part*.csv part*.csv" if kind == "parts" else f"{operands.split()[0]} {operands}"
        if command in ("whatif", "tune", "compare") and kind in TINY:
            operands += " --json"
        usual = {
            "analyze": "" if kind == "replayed" else "--no-replay",
            "whatif": "--scale 0.9",
            "events": "-o out/events.parquet" + " --force" * (kind != "misfit"),
            "convert": "-o out/trace.parquet",
            "simulate": "-o out/trace.parquet",
        }
        line = (
            f"demo flow {flag}"
            if command == "demo"
            else f"{command} {operands} {usual.get(command, '')} {flag}"
        )
        if line not in answers:
            shutil.rmtree(folder / "out", ignore_errors=True)
            (folder / "out").mkdir()
            done = cli(*shlex.split(line))
            written = [file.read_bytes() for file in (folder / "out").iterdir()]
            answers[line] = done.status, done.out, written, done.err.partition("error: ")[2]
        return answers[line]

    return run


@pytest.mark.parametrize(
    ("command", "flag"),
    [(command, flag) for command, flags in FLAGS.items() for flag in flags if flag not in TESTED_ELSEWHERE],
)
def test_a_flag_changes_the_answer(answer, command, flag):
    kind, _, value = EFFECTS[flag].partition(" ")
    kind = "rules" if command == "check" else kind
    without, given = answer(command, kind), answer(command, kind, f"{flag} {value}")
    is_other_traffic = command in ("compare", "events") and given[0] == 2  # It is refused, with any flag.
    assert given != without or is_other_traffic


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        *((command, "--top 12 --json") for command in FLAGS if "--top" in FLAGS[command]),
        ("analyze", "--top 0 --json"),
        ("analyze", "--events --json"),
        ("tune", "--top 1 --config nginx"),
    ],
)
def test_a_flag_that_another_would_void_is_refused(answer, command, flags):
    status, out, _, error = answer(command, "requests", flags)
    assert (status, out) == (2, "")
    assert error.startswith(f"{flags.split()[0]} cannot be used with --")


@pytest.mark.parametrize("kind", MODELS)
def test_the_flags_of_other_traffic_are_refused(answer, kind):
    others = {flag for flags in ONLY_FOR.values() for flag in flags.split()} - set(
        ONLY_FOR[MODELS[kind]].split()
    )
    if kind in ("graph", "tcp"):  # On a table they pick the flow model.
        others |= {"--ramp", "--floor", "--backoff", "--control", "--window", "--timer", "--timer-backoff"}
    for flag in sorted(others):
        command = next(name for name in ("analyze", "whatif", "tune") if flag in FLAGS[name])
        status, *_, error = answer(command, kind, f"{flag} {EFFECTS[flag].partition(' ')[2]}")
        assert (status, f"{flag}: it applies only to" in " ".join(error.split())) == (2, True), error


@pytest.mark.parametrize(("kind", "load"), [("requests", 1.5), ("graph", 4)])
def test_more_workers_answer_more(folder, kind, load):
    def answered(workers):
        result = analyzer.whatif(folder / OPERANDS[kind], set_workers={"*": workers}, load=load).predicted
        return (result.graph or result.requests).success.value

    assert answered(1) < 0.6 < 0.9 < answered(50)
