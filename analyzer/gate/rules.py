"""Reads a rules file and runs it. Paths in it are relative to its folder."""

import glob
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from analyzer.assess import Reading, fit
from analyzer.assess.scenarios import Simulation, read_simulation
from analyzer.common.model import AnalysisDepth
from analyzer.gate import baseline, limits, request_limits
from analyzer.gate.judgement import Judgement
from analyzer.importers.options import ReadOptions
from analyzer.results.analysis import Analysis
from analyzer.results.checks import Check, CheckReport
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters

_DEFAULT_MAX_REGRESSION = 0.02
_LIMIT_KEYS = (*limits.BY_KEY, *request_limits.KEYS, "baseline", "finite_differences")
_WHOLE_TRACE_KEYS = (*limits.BY_KEY, *request_limits.NEED_REPLAY)
_REPLAY_KEYS = ("max_elasticity", "verdict", *request_limits.NEED_REPLAY)

RuleTable = dict[str, Any]
"""One `[[rules]]` table of the file."""


def read_rules(path: Path) -> list[RuleTable]:
    document = documents.parse(documents.read_text(path), "TOML", path)
    documents.validate(document, "rules", path)
    for number, rule in enumerate(document["rules"], 1):
        place = f"rules[{number}]"
        if ("trace" in rule) == ("scenario" in rule):
            raise InputError(path, "a rule names either a trace or a scenario", place)
        if not any(key in rule for key in _LIMIT_KEYS):
            raise InputError(path, "the rule sets no limit, so it could never fail", place)
        for key in _WHOLE_TRACE_KEYS:
            if key in rule and "endpoint" in rule:
                cause = f"{key} is of the whole trace, not of an endpoint; give it a rule of its own"
                raise InputError(path, cause, place)
    return document["rules"]


def named_files(path: Path) -> list[Path]:
    """Return the rules file and all the files that it names."""
    rules = read_rules(path)
    names = [rule[key] for rule in rules for key in ("scenario", "baseline") if key in rule]
    traces = [trace for rule in rules if "trace" in rule for trace in _traces(rule["trace"], path, "")]
    return [path, *traces, *(path.parent / name for name in names)]


def run_rules(path: Path) -> CheckReport:
    checks: list[Check] = []
    warnings: list[str] = []
    for number, rule in enumerate(read_rules(path), 1):
        name = rule.get("name", f"rule {number}")
        place = f"rules[{number}]"
        for subject, source in _subjects(rule, path, place):
            began = time.perf_counter()
            analysis, judgements = _apply(rule, source, path, place)
            seconds = (time.perf_counter() - began) / len(judgements)
            checks += [
                Check(name, subject, key, *judgement, seconds) for key, judgement in judgements.items()
            ]
            warnings += [f"{analysis.file}: {text}" for text in analysis.warnings]
            warnings += [
                f"{analysis.file}: skipped {count:,} {why}" for why, count in analysis.skipped.items()
            ]
    return CheckReport(
        file=str(path),
        passed=all(check.passed for check in checks),
        checks=tuple(checks),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _traces(patterns: str | list[str], path: Path, place: str) -> Iterator[Path]:
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        literal = (path.parent / pattern).exists() or not glob.has_magic(pattern)
        matches = [pattern] if literal else sorted(glob.glob(pattern, root_dir=path.parent, recursive=True))
        if not matches:
            raise InputError(path, f"no file matches {quoted(pattern)}", place)
        yield from (path.parent / match for match in matches)


def _subjects(rule: RuleTable, path: Path, place: str) -> Iterator[tuple[str, Path | Simulation]]:
    """Yield each trace of the rule, or its scenario with each seed, with a name for the report."""
    if "trace" in rule:
        yield from ((str(trace), trace) for trace in _traces(rule["trace"], path, f"{place}.trace"))
        return
    for seed in rule.get("seeds", [None]):
        scenario = read_simulation(path.parent / rule["scenario"], None if seed is None else int(seed))
        yield f"{scenario.files[0]}, seed {scenario.seed}", scenario


def _reading(rule: RuleTable) -> Reading:
    options: dict[str, Any] = {
        key: tuple(value) if key == "flows" else value for key, value in rule.get("read", {}).items()
    }
    return Reading(
        parameters=Parameters(**rule.get("parameters", {})),
        options=ReadOptions(**options),
        since=rule.get("from"),
        until=rule.get("to"),
        model=rule.get("model"),
    )


def _apply(
    rule: RuleTable, source: Path | Simulation, path: Path, place: str
) -> tuple[Analysis, dict[str, Judgement]]:
    """Return the analysis of the source, and the judgement of each of the rule's limits by its key."""
    fluid = source.fluid if isinstance(source, Simulation) else None
    if "finite_differences" in rule and fluid is None:
        raise InputError(path, "this limit needs a fluid scenario", f"{place}.finite_differences")
    endpoint = rule.get("endpoint")
    saved = baseline.read(path.parent / rule["baseline"]) if "baseline" in rule else {}
    compares_headroom = endpoint is None and baseline.has_headroom(saved)
    depth = AnalysisDepth(
        replay=compares_headroom or any(key in rule for key in _REPLAY_KEYS),
        jacobian="finite_differences" in rule or None,
    )
    trace = source.trace() if isinstance(source, Simulation) else source
    analysis = fit(trace, _reading(rule)).analyze(depth)

    judgements = {key: judge(analysis, rule[key]) for key, judge in limits.BY_KEY.items() if key in rule}
    for key in request_limits.KEYS:
        if key in rule:
            judgements[key] = request_limits.judge(analysis, key, rule[key], endpoint)
    if "baseline" in rule:
        allowed = rule.get("max_regression", _DEFAULT_MAX_REGRESSION)
        judgements["baseline"] = baseline.judge(analysis, saved, allowed, endpoint)
    if "finite_differences" in rule and fluid is not None:
        judgements["finite_differences"] = limits.finite_differences(
            analysis, fluid, rule["finite_differences"]
        )
    return analysis, judgements
