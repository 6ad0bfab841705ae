"""What programs and stored files rely on. Removing or changing a name needs a step in the changelog."""

import inspect
import json
from dataclasses import fields
from functools import reduce
from operator import getitem
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import analyzer
from analyzer.api import ReadingArguments
from analyzer.cli.arguments import build_parser
from analyzer.importers import open_trace
from analyzer.support import documents
from analyzer.trace.attempts import AttemptReader
from docs import make_schemas

STORED = Path(__file__).parent / "stored" / "v1"
STORED_2 = STORED.with_name("v2")
FUNCTIONS = {
    "analyze": "source * replay=True force=False jacobian=None reading",
    "events": "source * force=False reading",
    "whatif": "source timeouts=None * scale=1.0 min_timeout=None sweep=False force=False "
    "attempts=None retry_wait=None retry_budget=None load=None hedge=None deadline=None cancel=None "
    "set_workers=None reading",
    "tune": "source * lower=None upper=None min_share=None common=False selfish=False force=False "
    "deadline=None config=None reading",
    "simulate": "scenario output=None * seed=None timeouts=None",
    "compare": "before after timeouts=None * scale=1.0 min_timeout=None force=False attempts=None "
    "retry_wait=None retry_budget=None load=None hedge=None deadline=None cancel=None set_workers=None "
    "reading",
    "pool": "analyses",
    "convert": "sources output * options=None",
    "check": "rules",
}
CLASSES = {
    "Analysis",
    "CheckReport",
    "Comparison",
    "InputError",
    "Parameters",
    "Pooled",
    "ReadOptions",
    "Tuning",
    "WhatIf",
}
IMPORTING = (
    "--flow --group --column --time-unit --encoding --decimal --date-order --format --log-format --join "
    "--only --exclude --route --answered --sample-rate"
)
READING = (
    f"--from --to --timeout --ramp --floor --backoff --cost --base-delay --current-min-timeout "
    f"--buffer --control --window --timer --timer-backoff --workers --drops-expired --model {IMPORTING}"
)
FLAGS = {
    "analyze": (
        f"--json --top --html --no-replay --jacobian --events --force --summary --pool --scheduler {READING}"
    ),
    "whatif": f"--set --scale --min-timeout --sweep --force --json --top {READING} "
    "--attempts --retry-wait --retry-budget --load --hedge --deadline --cancel --set-workers",
    "tune": f"--config --deadline --lower --upper --min-share --common --selfish --force --json --top "
    f"{READING}",
    "compare": f"--set --scale --min-timeout --force --json --html --top {READING} "
    "--attempts --retry-wait --retry-budget --load --hedge --deadline --cancel --set-workers",
    "events": f"-o --output --force {READING}",
    "convert": f"-o --output --json {IMPORTING}",
    "simulate": "-o --output --seed",
    "check": "--junit --json",
    "demo": "--top --json",
}
REPORTS = {
    "analyze": ("analyze", "packet.parquet"),
    "analyze-tcp": ("analyze", "tcp.parquet"),
    "pooled": ("analyze", "packet.parquet", "again.parquet", "--pool"),
    "whatif": ("whatif", "fluid.parquet", "--scale", "0.8", "--sweep"),
    "tune": ("tune", "fluid.parquet", "--selfish"),
    "check": ("check", "rules.toml"),
    "convert": ("convert", "packet.parquet", "-o", "OUT"),
}


REMOVED_KEYS = {
    f"audit.{kind}.{name}"
    for kind in ("spurious", "needed", "unknown")
    for name in ("bytes_slope", "wait_slope")
}
"""Keys of the stored reports that are gone. Each has its upgrade step in the changelog."""


def signature(function):
    words = []
    for one in inspect.signature(function).parameters.values():
        words += ["*"] * (one.kind == one.KEYWORD_ONLY and "*" not in words)
        words.append(one.name if one.default is one.empty else f"{one.name}={one.default}")
    return " ".join(words)


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    pairs = value.items() if isinstance(value, dict) and not prefix.endswith("skipped.") else ()
    return {path for key, item in pairs for path in {prefix + key, *key_paths(item, f"{prefix}{key}.")}}


def closed(schema):
    """The schema, made to refuse the keys that it does not describe."""
    if not isinstance(schema, dict):
        return list(map(closed, schema)) if isinstance(schema, list) else schema
    inner = {key: closed(value) for key, value in schema.items()}
    return ({"additionalProperties": False} if "required" in schema else {}) | inner


def test_the_python_api():
    assert set(analyzer.__all__) == {*FUNCTIONS, *CLASSES, "__version__"}
    assert all(name in dir(analyzer) and hasattr(analyzer, name) for name in analyzer.__all__)
    assert not hasattr(analyzer, "Depth")
    assert {name: signature(getattr(analyzer, name)) for name in FUNCTIONS} == FUNCTIONS
    assert (
        " ".join(ReadingArguments.__annotations__)
        == "parameters options since until current_min_timeout model"
    )
    names = [
        " ".join(field.name for field in fields(one)) for one in (analyzer.Parameters, analyzer.ReadOptions)
    ]
    assert names == [
        "timeout ramp floor backoff cost base_delay buffer workers drops_expired control window timer "
        "timer_backoff",
        "flows group columns time_unit encoding decimal date_order format log_format join only exclude "
        "routes answered sample_rate",
    ]


def test_the_flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    found = {name: set(parser._option_string_actions) - {"-h", "--help"} for name, parser in commands.items()}
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


def test_the_columns_of_frames():
    found = analyzer.analyze(STORED / "fluid.parquet", replay=False).to_polars()
    assert " ".join(found.columns) == (
        "node goodput share transmissions bytes retransmissions timeouts spurious_timeouts timeout_periods "
        "timed_out_bytes timeout ramp floor backoff cost ipa_gradient ipa_local ipa_elasticity "
        "slope_gradient slope_low slope_high slope_local slope_elasticity "
        "ipa_long_run_gradient ipa_long_run_low ipa_long_run_high"
    )
    events = analyzer.events(STORED / "fluid.parquet")
    assert " ".join(events.columns) == (
        "time event node d_time_d_timeout[a] d_time_d_timeout[b] rate[a] rate[b] capacity queue wait"
    )
    assert " ".join(sorted(set(events["event"]))) == (
        "busy_end busy_start capacity_jump head_rate_jump rate_jump retry_rate_jump timeout_end timeout_start"
    )


@pytest.mark.parametrize("name", REPORTS)
def test_the_json_keys_are_kept_and_described(cli, monkeypatch, tmp_path, name):
    monkeypatch.chdir(STORED)
    done = cli(*(tmp_path / "out" if word == "OUT" else word for word in REPORTS[name]), "--json")
    report = json.loads(done.out.splitlines()[-1])
    stored_keys = set(json.loads((STORED / "keys.json").read_text())[name].split())
    assert key_paths(report) >= stored_keys - REMOVED_KEYS
    jsonschema.validate(report, closed(documents.schema(f"{name.removesuffix('-tcp')}-report")))


def test_stored_version_1_traces_open_whole():
    for name, known in json.loads((STORED / "facts.json").read_text()).items():
        found = analyzer.analyze(STORED / name, replay=False)
        assert (list(found.nodes), found.skipped) == (known["nodes"], known["skipped"])
        assert list(found.counts.timeout_periods) == known["timeout_periods"]
        assert found.counts.bytes == pytest.approx(known["bytes"], rel=1e-9)
        assert found.goodput.per_node == pytest.approx(known["goodput"], rel=1e-9)


def test_a_stored_capture_has_derivatives_of_its_own_with_or_without_force():
    plain, forced = (analyzer.analyze(STORED / "tcp.parquet", force=force) for force in (False, True))
    assert (forced.model, forced.ipa, forced.slope) == ("tcp", plain.ipa, plain.slope)
    assert plain.slope.together.value > 0  # All its timeouts are spurious.


def test_a_stored_version_3_trace_opens_whole():
    trace = open_trace(STORED.with_name("v3") / "requests.parquet", analyzer.ReadOptions())
    [attempts] = AttemptReader(trace.batches(), keep_stopped=True)
    assert trace.endpoints == ("GET /items/{id}", "POST /orders")
    assert np.bincount(attempts.endpoint).tolist() == [90, 20]
    assert (attempts.weight.sum(), attempts.cancelled.sum(), trace.sample_rate) == (920, 10, 110 / 920)
    assert trace.clock.at(attempts.sent[0]).isoformat() == "2026-03-02T14:25:00+01:00"


def test_a_stored_version_3_graph_and_its_scenario_and_rules_open_whole():
    folder = STORED.with_name("v3")
    found = analyzer.analyze(folder / "graph.parquet", replay=False)
    edges = {name: [edge.attempts, edge.timeouts] for name, edge in found.graph.edges.items()}
    assert ({"count": found.graph.count, "edges": edges}, found.skipped) == (
        json.loads((folder / "facts.json").read_text()),
        {},
    )
    report = analyzer.check(folder / "rules.toml")
    assert (report.passed, len(report.checks)) == (True, 3)


def test_stored_version_2_traces_open_whole():
    for name, known in json.loads((STORED_2 / "facts.json").read_text()).items():
        found = analyzer.analyze(STORED_2 / name, replay=False).to_dict()
        assert found["skipped"] == {}
        for path, value in known.items():
            assert reduce(getitem, path.split("."), found) == value, (name, path)


@pytest.mark.usefixtures("few_replays")
def test_stored_version_2_scenarios_and_rules_open_whole():
    report = analyzer.check(STORED_2 / "rules.toml")
    assert report.passed
    assert {check.limit for check in report.checks} == {"min_success", "min_load_headroom", "min_goodput"}


def test_stored_version_1_scenarios_and_rules_open_whole():
    report = analyzer.check(STORED / "rules.toml")
    assert report.passed
    limits = (
        "min_goodput min_node_goodput max_timeout_share max_elasticity verdict baseline finite_differences"
    )
    assert {check.limit for check in report.checks} == set(limits.split())


@pytest.mark.parametrize("command", ["analyze", "whatif", "tune"])
@pytest.mark.parametrize("file", ["checkout.csv.gz", "shop.otlp.jsonl.gz"])
@pytest.mark.usefixtures("fewest_replays")
def test_the_reports_on_requests_are_described(cli, samples, command, file):
    report = json.loads(cli(command, samples / file, "--json", "--to", "40s").out)
    assert report["model"] == "requests"
    jsonschema.validate(report, closed(documents.schema(f"{command}-report")))


@pytest.mark.parametrize("name", make_schemas.REPORTS)
def test_the_schemas_follow_the_results(name):
    assert documents.schema(f"{name}-report") == make_schemas.schema_of(name), "run docs/make_schemas.py"
