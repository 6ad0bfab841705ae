"""The functions of the public API. Each imports its machinery when called, so that importing is quick."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

from analyzer.common.model import Change, Depth, Goal, Model, Retries
from analyzer.common.tools import Tool
from analyzer.importers.options import ReadOptions
from analyzer.results.analysis import Analysis
from analyzer.results.base import ModelName
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.pooled import Pooled
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.parameters import Parameters, PerNode

if TYPE_CHECKING:
    import polars as pl

    from analyzer.importers.convert import Conversion
    from analyzer.trace.trace import Trace

File = str | os.PathLike[str]
Source = Any
"""A `File`, a polars or Arrow frame, or what `simulate` returns."""
Scenario = File | Mapping[str, Any]
"""A TOML file, or its tables as a dict."""


class ReadingArguments(TypedDict, total=False):
    """The keywords of every function that reads a trace."""

    parameters: Parameters
    """Values that beat the trace's metadata, and inference."""
    options: ReadOptions
    """How to read a capture or a table."""
    since: float | str | None
    """Start this long after the trace's first row, or at a clock time such as `14:25` or one in ISO 8601."""
    until: float | str | None
    current_min_timeout: float | str
    """TCP: the senders' minimum timeout while the trace was recorded. By default, what its timers show."""
    model: ModelName | None
    """By default, the one that suits the trace."""


def _name(source: Source) -> object:
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str | os.PathLike):
        return first
    from analyzer.trace.trace import Trace

    return first.name if isinstance(first, Trace) else "<frame>"


def _fit(source: Source, reading: ReadingArguments) -> Model:
    from analyzer.assess import Reading, fit

    return fit(source, Reading(**reading))


def _change(name: object, change: Change, scale: float, min_timeout: float | str | None) -> Change:
    from analyzer.common.given import duration, number

    minimum = duration(min_timeout, "--min-timeout", name)
    return replace(change, scale=number(scale, "--scale", name), min_timeout=minimum)


def analyze(
    source: Source,
    *,
    replay: bool = True,
    force: bool = False,
    jacobian: bool | None = None,
    **reading: Unpack[ReadingArguments],
) -> Analysis:
    """What happened, what each timeout does, a first advice, and a verdict on how far to trust that.

    Without `replay` nothing is simulated, so there is no expected slope and no headroom. `force` gives
    derivatives even if the verdict is unsupported.
    `jacobian` is by default true for up to 64 nodes. Bad input raises `InputError`, here as everywhere.
    """
    return _fit(source, reading).analyze(Depth(replay, force, jacobian))


def events(source: Source, *, force: bool = False, **reading: Unpack[ReadingArguments]) -> "pl.DataFrame":
    """The rebuilt event sequence, with the derivative of each event's time by each timeout."""
    from analyzer.assess import Reading, list_events

    return list_events(source, Reading(**reading), force).frame


def whatif(
    source: Source,
    timeouts: PerNode = None,
    *,
    scale: float = 1.0,
    min_timeout: float | str | None = None,
    sweep: bool = False,
    force: bool = False,
    attempts: PerNode = None,
    retry_wait: PerNode = None,
    retry_budget: float | None = None,
    load: float | None = None,
    hedge: PerNode = None,
    deadline: PerNode = None,
    cancel: bool | Mapping[str, bool] | None = None,
    set_workers: PerNode = None,
    **reading: Unpack[ReadingArguments],
) -> WhatIf:
    """The outcome if the nodes in `timeouts` had those, and the others' were raised to `min_timeout` and then
    multiplied by `scale`. `sweep` adds a curve around today's timeouts. For TCP a node's timeout is its
    minimum timeout.

    For requests, `attempts` is the new most, `retry_wait` the wait before a first retry, `retry_budget` the
    retries allowed as a share of requests, and `load` a factor on demand. `hedge` sends a second attempt so
    long after the first, and `deadline` limits a request across its attempts. `cancel` says whether a service
    stops work once its caller has left, and `set_workers` gives each of its replicas another pool.
    """
    retries = Retries(attempts, retry_wait, retry_budget, load, hedge, deadline, cancel, set_workers)
    change = _change(_name(source), Change(timeouts, sweep=sweep, retries=retries), scale, min_timeout)
    return _fit(source, reading).what_if(change, force)


def tune(
    source: Source,
    *,
    lower: PerNode = None,
    upper: PerNode = None,
    min_share: float | None = None,
    common: bool = False,
    selfish: bool = False,
    force: bool = False,
    deadline: float | str | None = None,
    config: Tool | None = None,
    **reading: Unpack[ReadingArguments],
) -> Tuning:
    """The timeouts with the most goodput between `lower` and `upper`, by default half and twice today's.

    `min_share` is the least part of the total, from 0 to 1, that each node must get. `common` gives all nodes
    one timeout. `selfish` adds where the timeouts settle if each node follows only its own goodput.

    For requests, it is the timeouts and attempts with the most requests answered within `deadline`. `config`
    names the tool that is to carry them out, by default the one that wrote the log. The advice keeps to what
    that tool can do, and the result's `config` holds its settings.
    """
    from analyzer.common.given import duration
    from analyzer.deploy.config import check_tool, with_config

    check_tool(_name(source), config)
    within = duration(deadline, "--deadline", _name(source))
    goal = Goal(lower, upper, min_share, common, selfish, within, config)
    return with_config(_fit(source, reading).tune(goal, force), config, within)


def compare(
    before: Source,
    after: Source,
    timeouts: PerNode = None,
    *,
    scale: float = 1.0,
    min_timeout: float | str | None = None,
    force: bool = False,
    attempts: PerNode = None,
    retry_wait: PerNode = None,
    retry_budget: float | None = None,
    load: float | None = None,
    hedge: PerNode = None,
    deadline: PerNode = None,
    cancel: bool | Mapping[str, bool] | None = None,
    set_workers: PerNode = None,
    **reading: Unpack[ReadingArguments],
) -> Comparison:
    """What changed between two logs of requests or call graphs, whether that is more than noise, and whether
    it is what `before` alone predicts for the settings and load of `after`.

    Those are read from `after`, unless the arguments of `whatif` state them. `parameters` are of `before`.
    """
    from analyzer.assess import Reading
    from analyzer.comparing import compare as compare_logs

    retries = Retries(attempts, retry_wait, retry_budget, load, hedge, deadline, cancel, set_workers)
    stated = _change(_name(after), Change(timeouts, retries=retries), scale, min_timeout)
    return compare_logs(before, after, stated, Reading(**reading), force)


@overload
def simulate(
    scenario: Scenario, output: None = None, *, seed: int | None = None, timeouts: PerNode = None
) -> "Trace": ...
@overload
def simulate(
    scenario: Scenario, output: File, *, seed: int | None = None, timeouts: PerNode = None
) -> int: ...
def simulate(
    scenario: Scenario, output: File | None = None, *, seed: int | None = None, timeouts: PerNode = None
) -> "Trace | int":
    """The trace of a scenario, which the other functions take as a source. With an `output`, write it there,
    and return its number of rows. `seed` and `timeouts` replace the scenario's own."""
    from analyzer.assess.scenarios import read_simulation, write_simulation

    simulation = read_simulation(
        scenario if isinstance(scenario, Mapping) else Path(scenario), seed, timeouts
    )
    return simulation.trace() if output is None else write_simulation(simulation, Path(output))


def pool(analyses: Iterable[Analysis]) -> Pooled:
    """The mean derivatives of several runs of one system, with their standard errors."""
    from analyzer.fleet.pool import pool as pooled

    return pooled(list(analyses))


def convert(
    sources: "File | Trace | Sequence[File | Trace]", output: File, *, options: ReadOptions | None = None
) -> "Conversion":
    """Merge captures, tables and traces into one trace."""
    from analyzer.importers.convert import convert as merge
    from analyzer.trace.trace import Trace

    listed = [sources] if isinstance(sources, str | os.PathLike | Trace) else sources
    inputs = [each if isinstance(each, Trace) else Path(each) for each in listed]
    return merge(inputs, Path(output), options or ReadOptions())


def check(rules: File) -> CheckReport:
    """Run a TOML rules file."""
    from analyzer.gate.rules import run_rules

    return run_rules(Path(rules))
