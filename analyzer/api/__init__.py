"""The functions of the public API. Each imports its machinery when called, so that importing is quick."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

from analyzer.api.results import Analysis, CheckReport, Comparison, Pooled, Tuning, WhatIf
from analyzer.common.model import AnalysisDepth, Change, Goal, Model, RequestChanges
from analyzer.common.tools import Tool
from analyzer.importers.options import ReadOptions
from analyzer.results.base import ModelName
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
    """Values that override the trace's metadata and inference."""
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
    """Return what an error message calls the source."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str | os.PathLike):
        return first
    from analyzer.trace.trace import Trace

    return first.name if isinstance(first, Trace) else "<frame>"


def _fit(source: Source, reading: ReadingArguments) -> Model:
    from analyzer.assess import Reading, fit

    return fit(source, Reading(**reading))


def _checked_change(
    source: Source, timeouts: PerNode, scale: float, min_timeout: float | str | None, retries: RequestChanges
) -> Change:
    from analyzer.common.flag_values import duration, number

    return Change(
        timeouts,
        min_timeout=duration(min_timeout, "--min-timeout", _name(source)),
        scale=number(scale, "--scale", _name(source)),
        retries=retries,
    )


def analyze(
    source: Source,
    *,
    replay: bool = True,
    force: bool = False,
    jacobian: bool | None = None,
    **reading: Unpack[ReadingArguments],
) -> Analysis:
    """Return what happened, what each timeout does, first advice, and how far to trust that.

    Without `replay` nothing is simulated, so there is no expected slope and no headroom. `force` gives
    derivatives even if the verdict is unsupported. `jacobian` is true by default for up to 64 nodes.
    Bad input raises `InputError`, as in all these functions.
    """
    return Analysis._of(_fit(source, reading).analyze(AnalysisDepth(replay, force, jacobian)))


def events(source: Source, *, force: bool = False, **reading: Unpack[ReadingArguments]) -> "pl.DataFrame":
    """Return the rebuilt event sequence, with the derivative of each event's time by each timeout."""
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
    """Return the predicted outcome of other timeouts, retries or load.

    The nodes named in `timeouts` get those. The other timeouts are raised to `min_timeout`, and then
    multiplied by `scale`. `sweep` adds a curve around today's timeouts. For TCP a node's timeout is its
    minimum timeout.

    These apply only to requests:

    - `attempts`: the limit on attempts for a request, the first included;
    - `retry_wait`: the wait before a first retry;
    - `retry_budget`: the retries allowed, as a share of requests;
    - `load`: a factor on demand;
    - `hedge`: the delay after which a second attempt is sent beside the first;
    - `deadline`: a limit on a request's time across its attempts;
    - `cancel`: whether a service stops work once its caller has left;
    - `set_workers`: the workers of each replica.
    """
    retries = RequestChanges(
        attempts=attempts,
        retry_wait=retry_wait,
        retry_budget=retry_budget,
        load=load,
        hedge=hedge,
        deadline=deadline,
        cancel=cancel,
        set_workers=set_workers,
    )
    change = _checked_change(source, timeouts, scale, min_timeout, retries)
    return WhatIf._of(_fit(source, reading).what_if(replace(change, sweep=sweep), force))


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
    """Return the timeouts with the most goodput between `lower` and `upper`.

    By default those are half and twice today's. `min_share` is the smallest share of the total, from 0 to 1,
    that each node must get. `common` gives all nodes one timeout. `selfish` adds where the timeouts settle
    if each node follows only its own goodput.

    For requests, return the timeouts and attempts that answer the most requests within `deadline`. `config`
    names the tool that is to carry them out, by default the one that wrote the log. The advice keeps to what
    that tool can do, and the result's `config` holds its settings.
    """
    from analyzer.common.flag_values import duration
    from analyzer.deploy.config import check_tool, with_config

    check_tool(_name(source), config)
    goal = Goal(
        lower=lower,
        upper=upper,
        min_share=min_share,
        common=common,
        selfish=selfish,
        deadline=duration(deadline, "--deadline", _name(source)),
        tool=config,
    )
    tuning = _fit(source, reading).tune(goal, force)
    return Tuning._of(with_config(tuning, config, goal.deadline))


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
    """Return what changed between two logs of requests or call graphs, and whether that is more than noise.

    The result also says whether `before` alone predicts the outcome of `after`. The settings and load of
    `after` are read from it, unless the arguments of `whatif` state them. `parameters` describe `before`.
    """
    from analyzer.assess import Reading
    from analyzer.comparing import compare as compare_logs

    retries = RequestChanges(
        attempts=attempts,
        retry_wait=retry_wait,
        retry_budget=retry_budget,
        load=load,
        hedge=hedge,
        deadline=deadline,
        cancel=cancel,
        set_workers=set_workers,
    )
    stated = _checked_change(after, timeouts, scale, min_timeout, retries)
    return Comparison._of(compare_logs(before, after, stated, Reading(**reading), force))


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
    """Return the trace of a scenario, which the other functions take as a source.

    With an `output`, write the trace there and return its number of rows instead. `seed` and `timeouts`
    override the scenario's.
    """
    from analyzer.assess.scenarios import read_simulation, write_simulation

    simulation = read_simulation(
        scenario if isinstance(scenario, Mapping) else Path(scenario), seed, timeouts
    )
    return simulation.trace() if output is None else write_simulation(simulation, Path(output))


def pool(analyses: Iterable[Analysis]) -> Pooled:
    """Return the mean derivatives of several runs of one system, with their standard errors."""
    from analyzer.fleet.pool import pool as pool_analyses

    return Pooled._of(pool_analyses(list(analyses)))


def convert(
    sources: "File | Trace | Sequence[File | Trace]", output: File, *, options: ReadOptions | None = None
) -> "Conversion":
    """Merge captures, tables and traces into one trace at `output`, and return the counts."""
    from analyzer.importers.convert import convert as merge
    from analyzer.trace.trace import Trace

    listed = [sources] if isinstance(sources, str | os.PathLike | Trace) else sources
    inputs = [source if isinstance(source, Trace) else Path(source) for source in listed]
    return merge(inputs, Path(output), options or ReadOptions())


def check(rules: File) -> CheckReport:
    """Run a TOML rules file, and return the result of each limit."""
    from analyzer.gate.rules import run_rules

    return CheckReport._of(run_rules(Path(rules)))
