"""What each operation does, as the plans of its calm spans. A replay draws one for each attempt."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import groups
from analyzer.requests.graph.calls import Graph
from analyzer.requests.graph.services import Services, ranges
from analyzer.requests.system.parts import LINK, OPERATION, SERVICE_POINTS, STAGE, Work

_FEWEST_CALM = 50


@dataclass(frozen=True)
class Plans:
    work: Work
    open_ended: np.ndarray
    """The stages whose work was cut off later than any other's was done. They hold the time until then."""
    error: np.ndarray
    """For each service, the relative standard error of its mean work."""


def fit_plans(graph: Graph, services: Services) -> Plans:
    server_spans, stages = services.server_spans, services.stages
    first = stages.first
    sizes, opening = np.diff(np.r_[first, len(stages.span)]), services.work[first]
    generator = np.random.default_rng(0)
    models, works, open_ended = [], [], []
    replayed = np.array([service.ensemble is None for service in services.each])[server_spans.service]
    replayed &= ~np.isnan(services.began)
    for own in groups(np.where(replayed, server_spans.operation, -1), len(graph.spans.operations)):
        if np.count_nonzero(services.calm[own] & server_spans.whole[own]) >= _FEWEST_CALM:
            own = own[services.calm[own]]
        own = own[:: -(-len(own) // SERVICE_POINTS) or 1]
        whole, cut = own[server_spans.whole[own]], own[server_spans.cut[own] & (sizes[own] == 1)]
        model, work, beyond = _completed(whole if len(whole) else own, cut, opening, generator)
        models.append(model)
        works.append(work)
        open_ended.append(beyond)
    counts, model = np.array(list(map(len, models))), np.concatenate(models)
    # An operation with no such span shares one plan of no work, which comes last.
    parts, plans = ranges(first[model], first[model] + sizes[model]), np.r_[0, sizes[model].cumsum()]
    calls, last = stages.calls[parts], plans[1:] - 1
    steps = STAGE(len(parts) + 1)
    steps["work"][:-1], steps["links"][:-1] = services.work[parts], np.minimum(calls, 2**15 - 1)
    steps["first_link"][:-1], steps["last"][:-1] = calls.cumsum() - calls, calls == 0
    steps["work"][plans[:-1]], steps["fails"][last] = np.concatenate(works), server_spans.fails[model]
    made = stages.made[ranges(stages.first_call[parts], stages.first_call[parts] + calls)]
    operations = OPERATION(
        len(counts),
        service=graph.spans.service_of,
        first_plan=np.where(counts > 0, counts.cumsum() - counts, len(model)),
        plans=np.maximum(counts, 1),
    )
    links = LINK(len(made), edge=graph.edge[made], operation=graph.attempts.operation[made])
    total = np.add.reduceat(steps["work"], plans)[:-1]
    return Plans(
        Work(operations, plans, steps, links),
        plans[:-1][np.concatenate(open_ended)],
        _errors(total, server_spans.operation[model], graph.spans.service_of, len(services.each)),
    )


def _completed(
    whole: np.ndarray, cut: np.ndarray, work: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each plan the span that it copies, the work of its first stage, and whether that is open-ended.

    A span that was cut off takes after one that lasted longer, as in Kaplan and Meier's estimate.
    """
    own = np.r_[whole, cut]
    order = np.argsort(work[own], kind="stable")
    own, was_cut = own[order], order >= len(whole)
    model, first, beyond = own.copy(), work[own], np.zeros(len(own), bool)
    for place in np.flatnonzero(was_cut)[::-1]:
        if place == len(own) - 1:
            model[place], beyond[place] = whole[work[whole].argmax()], True
        else:
            other = generator.integers(place + 1, len(own))
            model[place], first[place], beyond[place] = model[other], first[other], beyond[other]
    return model, first, beyond


def _errors(work: np.ndarray, operation: np.ndarray, service_of: np.ndarray, count: int) -> np.ndarray:
    mean = np.bincount(operation, work) / np.maximum(np.bincount(operation), 1)
    squares, total = (
        np.bincount(service_of[operation], each, count) for each in ((work - mean[operation]) ** 2, work)
    )
    return np.asarray(np.sqrt(squares) / np.maximum(total, 1e-12))
