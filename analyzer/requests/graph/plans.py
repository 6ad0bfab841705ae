"""The plans of each operation: copies of its calm spans, of which a replay draws one for each attempt."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.graph.calls import Graph
from analyzer.requests.graph.server_spans import joined_ranges
from analyzer.requests.graph.services import FittedServices
from analyzer.requests.system.parts import LINK, OPERATION, SERVICE_POINTS, STAGE, Work

_FEWEST_CALM = 50
"""An operation with fewer complete spans outside slow spells uses all its spans."""
_MOST_LINKS = np.iinfo(np.int16).max


@dataclass(frozen=True)
class Plans:
    work: Work
    open_ended: np.ndarray
    """The stages that were cut off later than any other finished. Their work is only a lower bound."""
    error: np.ndarray
    """For each service, the relative standard error of its mean work."""


class _Templates(NamedTuple):
    """An entry for each plan."""

    span: np.ndarray
    """The span that it copies."""
    first_work: np.ndarray
    """The work of its first stage."""
    is_open_ended: np.ndarray


def fit_plans(graph: Graph, services: FittedServices) -> Plans:
    """Return the plans of all operations of the services that have no ensemble."""
    spans = services.server_spans
    stages = services.stages
    first_stage = stages.first
    stage_counts = np.diff(np.r_[first_stage, len(stages.span)])
    by_operation = _choose_templates(graph, services, has_one_stage=stage_counts == 1)
    plan_counts = np.array([len(templates.span) for templates in by_operation])
    copied, first_work, is_open_ended = map(np.concatenate, zip(*by_operation, strict=True))

    # The plans lie end to end. An operation with no span to copy gets a plan of no work, which comes last.
    source = joined_ranges(first_stage[copied], first_stage[copied] + stage_counts[copied])
    plan_starts = np.r_[0, stage_counts[copied].cumsum()]
    calls = stages.calls[source]
    records = STAGE(len(source) + 1)
    records["work"][:-1] = services.work[source]
    records["links"][:-1] = np.minimum(calls, _MOST_LINKS)
    records["first_link"][:-1] = calls.cumsum() - calls
    records["last"][:-1] = calls == 0
    records["work"][plan_starts[:-1]] = first_work
    records["fails"][plan_starts[1:] - 1] = spans.fails[copied]
    operations = OPERATION(
        len(plan_counts),
        service=graph.spans.service_of,
        first_plan=np.where(plan_counts > 0, plan_counts.cumsum() - plan_counts, len(copied)),
        plans=np.maximum(plan_counts, 1),
    )
    made = stages.made[joined_ranges(stages.first_call[source], stages.first_call[source] + calls)]
    links = LINK(len(made), edge=graph.edge[made], operation=graph.attempts.operation[made])
    total_work = np.add.reduceat(records["work"], plan_starts)[:-1]
    return Plans(
        work=Work(operations, plan_starts, records, links),
        open_ended=plan_starts[:-1][is_open_ended],
        error=_relative_errors(
            total_work, spans.operation[copied], graph.spans.service_of, len(services.fits)
        ),
    )


def _choose_templates(graph: Graph, services: FittedServices, has_one_stage: np.ndarray) -> list[_Templates]:
    """Return for each operation the spans that its plans copy."""
    spans = services.server_spans
    first_work = services.work[services.stages.first]
    generator = np.random.default_rng(0)
    replays_spans = np.array([service.ensemble is None for service in services.fits])
    is_usable = replays_spans[spans.service] & ~np.isnan(services.began)
    templates = []
    for rows in indices_by_key(np.where(is_usable, spans.operation, -1), len(graph.spans.operations)):
        if np.count_nonzero(services.calm[rows] & spans.whole[rows]) >= _FEWEST_CALM:
            rows = rows[services.calm[rows]]
        rows = rows[:: max(math.ceil(len(rows) / SERVICE_POINTS), 1)]
        complete = rows[spans.whole[rows]]
        cut_off = rows[spans.cut[rows] & has_one_stage[rows]]
        templates.append(_impute_cut_off(complete if len(complete) else rows, cut_off, first_work, generator))
    return templates


def _impute_cut_off(
    complete: np.ndarray, cut_off: np.ndarray, first_work: np.ndarray, generator: np.random.Generator
) -> _Templates:
    """Return a template for each of these spans.

    A span that was cut off copies a random one that lasted longer, as in Kaplan and Meier's estimate.
    """
    spans = np.r_[complete, cut_off]
    order = np.argsort(first_work[spans], kind="stable")
    copied = spans[order]
    work = first_work[copied]
    is_open_ended = np.zeros(len(spans), bool)
    for rank in np.flatnonzero(order >= len(complete))[::-1]:
        if rank == len(spans) - 1:
            copied[rank] = complete[first_work[complete].argmax()]
            is_open_ended[rank] = True
        else:
            longer = generator.integers(rank + 1, len(spans))
            copied[rank] = copied[longer]
            work[rank] = work[longer]
            is_open_ended[rank] = is_open_ended[longer]
    return _Templates(copied, work, is_open_ended)


def _relative_errors(
    work: np.ndarray, operation: np.ndarray, service_of: np.ndarray, services: int
) -> np.ndarray:
    """Return for each service the relative standard error of the mean `work` of its plans."""
    mean = np.bincount(operation, work) / np.maximum(np.bincount(operation), 1)
    squares = np.bincount(service_of[operation], (work - mean[operation]) ** 2, services)
    total = np.bincount(service_of[operation], work, services)
    return np.asarray(np.sqrt(squares) / np.maximum(total, 1e-12))
