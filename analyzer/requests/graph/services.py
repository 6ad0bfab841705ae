"""Each service's replicas, with their workers and slow spells, and the work that each stage took."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from analyzer.requests.calls.log import groups, in_flight
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.habits import Habits
from analyzer.requests.graph.pools import Load, Pool, find_pool
from analyzer.requests.graph.samples import find_hidden
from analyzer.requests.graph.spells import CALM, Pieces, Spells, find_spells
from analyzer.requests.graph.stays import Stages, Stays, find_stages, find_stays
from analyzer.requests.system.parts import NO_LIMIT, Routing
from analyzer.requests.system.steps import Steps
from analyzer.trace.spans import NONE

MOST_REPLICAS = 64
"""A service with more, or with hardly any stays on each, is taken as one."""
_FEWEST_STAYS = 10
_DEEPEST_KIND = 3
"""The stages of an operation from this one on are taken to have one distribution."""


@dataclass(frozen=True)
class Service:
    pools: list[Pool]
    """One for each replica."""
    delay: float
    """The time of an attempt that is neither a wait for a worker nor part of the stay."""
    routing: Routing
    switches: float
    refuses: Steps
    """The chance that an attempt fails without a span."""


@dataclass(frozen=True)
class Services:
    each: list[Service]
    stays: Stays
    stages: Stages
    began: np.ndarray
    """When each stay got its worker, or NaN."""
    work: np.ndarray
    """Of each stage, at the usual speed."""
    stretch: np.ndarray
    """Of each stage, its replica's speed at its start over that at its end."""
    calm: np.ndarray
    """For each stay, whether it began outside a spell."""


def fit_services(graph: Graph, habits: Habits, workers: np.ndarray) -> Services:
    """`workers` is what the user says of each service, or NaN."""
    stays = find_stays(graph, habits)
    stages = find_stages(graph, stays)
    first, count = stages.first, len(graph.spans.services)
    last = np.r_[first[1:], len(stages.stay)] - 1
    place = np.minimum(np.arange(len(stages.stay)) - first[stages.stay], _DEEPEST_KIND)
    kind = (stays.operation[stages.stay] * (_DEEPEST_KIND + 1) + place) * 2 + (stages.calls > 0)
    began, work, calm = stays.start.copy(), stages.end - stages.start, np.ones(len(stays.start), bool)
    done, stretch = np.ones(len(work), bool), np.ones(len(work))
    done[last[stays.cut]] = False
    # After a lost call a service does other work than usual, if any.
    usable = stays.whole[stages.stay] | (stages.calls > 0) | (stays.cut[stages.stay] & (place == 0))

    def spells_of(own: np.ndarray, parts: np.ndarray, times: np.ndarray) -> Spells:
        began[own] = times
        start = np.where(place[parts] == 0, began[stages.stay[parts]], stages.start[parts])
        kept = parts[good := usable[parts] & (start <= stages.end[parts])]
        return find_spells(
            Pieces(start[good], stages.end[kept], np.unique(kind[kept], return_inverse=True)[1], done[kept])
        )

    fitted, sent, sampled = [], groups(graph.callee[graph.edge], count), (stays.weight > 1).any()
    for service, members in enumerate(groups(stays.service, count)):
        members = members[np.argsort(stays.start[members], kind="stable")]
        replica = _replicas(stays.replica[members])
        pools, stated = [], None if np.isnan(workers[service]) else int(workers[service])
        for own in (members[each] for each in groups(replica, int(replica.max(initial=-1)) + 1)):
            parts = ranges(first[own], last[own] + 1)
            load = Load(
                stays.arrived[own],
                stays.start[own],
                stages.end[first[own]],
                stays.end[own],
                stays.operation[own],
                stays.cut[own],
            )
            if sampled:
                leaf = len(parts) == len(own)
                met = spells_of(own, parts, load.arrived if leaf else load.start)
                hidden = find_hidden(load.arrived, load.start, load.end, stays.weight[own], met, stated, leaf)
                pool = Pool(stated or NO_LIMIT, 0, load.start, met, hidden)
            else:
                pool = find_pool(load, partial(spells_of, own, parts), stated)
            began[own], calm[own] = pool.began, ~pool.spells.slow(pool.began)
            start = np.where(place[parts] == 0, began[stages.stay[parts]], stages.start[parts])
            work[parts] = np.fmax(pool.spells.work(start, stages.end[parts]), 0)
            speed = pool.spells.steps()
            stretch[parts] = np.maximum(speed.at(start), 1e-3) / np.maximum(speed.at(stages.end[parts]), 1e-3)
            pools.append(pool)
        stays.replica[members] = replica
        fitted.append(
            Service(
                pools or [Pool(NO_LIMIT, 0, np.empty(0), CALM)],
                _delay(graph, stays, members),
                *_routing(graph, stays, members),
                _refusals(graph, habits, service, sent[service]),
            )
        )
    return Services(fitted, stays, stages, began, work, stretch, calm)


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    sizes = stops - starts
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes))


def _replicas(labels: np.ndarray) -> np.ndarray:
    distinct, replica = np.unique(labels, return_inverse=True)
    many = len(distinct) > min(MOST_REPLICAS, max(len(labels) // _FEWEST_STAYS, 1))
    return np.zeros_like(replica) if many else replica


def _delay(graph: Graph, stays: Stays, members: np.ndarray) -> float:
    own = members[stays.attempt[members] != NONE]
    own = own[graph.attempts.ending[stays.attempt[own]] == ANSWERED]
    around = graph.length[stays.attempt[own]] - (stays.end[own] - stays.arrived[own])
    gap = stays.start[own] - stays.arrived[own]
    return max(float(np.median(around) + np.quantile(gap, 0.25)), 0.0) if len(own) else 0.0


def _routing(graph: Graph, stays: Stays, members: np.ndarray) -> tuple[Routing, float]:
    """And the chance that a retry avoids the replica of the attempt before it."""
    members = members[np.argsort(stays.arrived[members], kind="stable")]
    replica, arrived = stays.replica[members], stays.arrived[members]
    if (count := int(replica.max(initial=0)) + 1) == 1:
        return Routing.IN_TURN, 0.0
    asked = stays.attempt[members]
    went = np.full(len(graph.edge) + 1, NONE)
    went[asked], went[NONE] = replica, NONE
    before = went[np.where(asked == NONE, NONE, graph.attempts.previous[asked])]
    again = before != NONE
    switches = (
        max(1 - count * float(np.mean(before[again] == replica[again])), 0.0) if again.sum() >= 5 else 0.0
    )
    until = np.where(asked == NONE, stays.end[members], graph.attempts.end[asked])
    busy = np.array(
        [in_flight(arrived[replica == each], until[replica == each], arrived) for each in range(count)]
    )
    choice = ~again & (busy.max(axis=0) > busy.min(axis=0))
    least = (busy == busy.min(axis=0))[:, choice]
    if choice.sum() >= 30:
        # As a share of the way from what chance gives to always. In turn gets about a third of the way.
        heeded = (least[replica[choice], np.arange(choice.sum())].mean() - least.mean()) / (1 - least.mean())
        if heeded > 0.85:
            return Routing.LEAST_BUSY, switches
    repeats = np.mean(replica[1:] == replica[:-1]) * count
    if repeats < 0.5:
        return Routing.IN_TURN, switches
    return Routing.TWO_CHOICES if choice.sum() >= 30 and heeded > 0.25 else Routing.RANDOM, switches


def _refusals(graph: Graph, habits: Habits, service: int, sent: np.ndarray) -> Steps:
    """By the second, so that an outage stays where it was."""
    refused = (habits.ending[sent] == FAILED) & (graph.served[sent] == NONE)
    if graph.unseen[service] or not refused.any():
        return Steps.constant(0.0)
    second = graph.attempts.start[sent].astype(np.int64)
    seconds, which = np.unique(second, return_inverse=True)
    return Steps(np.r_[0.0, seconds[1:]], np.bincount(which, refused) / np.bincount(which))


def lost_share(graph: Graph, habits: Habits) -> np.ndarray:
    """For each edge, the share of attempts that never arrived at a service which begins all that does."""
    unspanned = graph.served == NONE
    keeps_all = (
        (habits.cancels <= 0)
        & ~graph.unseen
        & (graph.per_callee(unspanned & (habits.ending == ANSWERED)) == 0)
    )
    lost = graph.per_edge(unspanned & (habits.ending == TIMED_OUT))
    return np.asarray(
        keeps_all[graph.callee] * lost / np.maximum(np.bincount(graph.edge, minlength=len(lost)), 1)
    )
