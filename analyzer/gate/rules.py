"""Reads a rules file and runs it. Paths in it count from its folder."""

import glob
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from analyzer.assess import Reading, fit
from analyzer.assess.scenarios import Simulation, read_simulation
from analyzer.common.model import Depth
from analyzer.gate import limits, request_limits
from analyzer.importers.options import ReadOptions
from analyzer.results.checks import Check, CheckReport
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters

_DEFAULT_MAX_REGRESSION = 0.02


def read_rules(path: Path) -> list[dict[str, Any]]:
    document = documents.parse(documents.read_text(path), "TOML", path)
    documents.validate(document, "rules", path)
    for number, rule in enumerate(document["rules"], 1):
        if ("trace" in rule) == ("scenario" in rule):
            raise InputError(path, "a rule names either a trace or a scenario", f"rules[{number}]")
        if not any(
            key in rule
            for key in (*limits.OF_ANALYSIS, *request_limits.KEYS, "baseline", "finite_differences")
        ):
            raise InputError(path, "the rule sets no limit, so it could never fail", f"rules[{number}]")
        whole = [key for key in (*limits.OF_ANALYSIS, *request_limits.NEED_REPLAY) if key in rule]
        if "endpoint" in rule and whole:
            cause = f"{whole[0]} is of the whole trace, not of an endpoint; give it a rule of its own"
            raise InputError(path, cause, f"rules[{number}]")
    return document["rules"]


def named_files(path: Path) -> list[Path]:
    """The rules file and all that it reads."""
    rules = read_rules(path)
    names = [rule[key] for rule in rules for key in ("scenario", "baseline") if key in rule]
    traces = [trace for rule in rules if "trace" in rule for trace in _traces(rule["trace"], path, "")]
    return [path, *traces, *(path.parent / name for name in names)]


def run_rules(path: Path) -> CheckReport:
    checks: list[Check] = []
    warnings: list[str] = []
    for number, rule in enumerate(read_rules(path), 1):
        name = rule.get("name", f"rule {number}")
        for subject, source in _subjects(rule, path, f"rules[{number}]"):
            began = time.perf_counter()
            outcomes = list(_apply(rule, source, path, f"rules[{number}]", warnings))
            seconds = (time.perf_counter() - began) / len(outcomes)
            checks += [Check(name, subject, key, *outcome, seconds) for key, outcome in outcomes]
    return CheckReport(
        str(path), all(check.passed for check in checks), tuple(checks), tuple(dict.fromkeys(warnings))
    )


def _traces(patterns: str | list[str], path: Path, place: str) -> Iterator[Path]:
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        literal = (path.parent / pattern).exists() or not glob.has_magic(pattern)
        matches = [pattern] if literal else sorted(glob.glob(pattern, root_dir=path.parent, recursive=True))
        if not matches:
            raise InputError(path, f"no file matches {quoted(pattern)}", place)
        yield from (path.parent / match for match in matches)


def _subjects(rule: dict[str, Any], path: Path, place: str) -> Iterator[tuple[str, Path | Simulation]]:
    if "trace" in rule:
        yield from ((str(trace), trace) for trace in _traces(rule["trace"], path, f"{place}.trace"))
        return
    for seed in rule.get("seeds", [None]):
        scenario = read_simulation(path.parent / rule["scenario"], None if seed is None else int(seed))
        yield f"{scenario.files[0]}, seed {scenario.seed}", scenario


def _apply(
    rule: dict[str, Any], source: Path | Simulation, path: Path, place: str, warnings: list[str]
) -> Iterator[tuple[str, limits.Judgement]]:
    fluid = source.fluid if isinstance(source, Simulation) else None
    if "finite_differences" in rule and fluid is None:
        raise InputError(path, "this limit needs a fluid scenario", f"{place}.finite_differences")
    options: dict[str, Any] = {
        key: tuple(value) if key == "flows" else value for key, value in rule.get("read", {}).items()
    }
    reading = Reading(
        Parameters(**rule.get("parameters", {})),
        ReadOptions(**options),
        rule.get("from"),
        rule.get("to"),
        model=rule.get("model"),
    )
    trace = source.trace() if isinstance(source, Simulation) else source
    saved = limits.read_baseline(path.parent / rule["baseline"]) if "baseline" in rule else {}
    replay = any(key in rule for key in ("max_elasticity", "verdict", *request_limits.NEED_REPLAY))
    replay |= "endpoint" not in rule and request_limits.saved_headroom(saved.get("requests")) is not None
    found = fit(trace, reading).analyze(Depth(replay, jacobian="finite_differences" in rule or None))
    warnings += [f"{found.file}: {text}" for text in found.warnings]
    warnings += [f"{found.file}: skipped {count:,} {reason}" for reason, count in found.skipped.items()]
    yield from ((key, judge(found, rule[key])) for key, judge in limits.OF_ANALYSIS.items() if key in rule)
    yield from (
        (key, limits.Judgement(*request_limits.judge(found, key, rule[key], rule.get("endpoint"))))
        for key in request_limits.KEYS
        if key in rule
    )
    if "baseline" in rule:
        allowed = rule.get("max_regression", _DEFAULT_MAX_REGRESSION)
        yield "baseline", limits.regression(found, saved, allowed, rule.get("endpoint"))
    if "finite_differences" in rule and fluid is not None:
        yield "finite_differences", limits.finite_differences(found, fluid, rule["finite_differences"])
