"""From the tables of a scenario to the parts of a system. `place` names a table in errors."""

from collections import Counter
from functools import lru_cache
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from analyzer.requests.engine.simulator import MOST_SIMULATED, Run, TooManyAttemptsError, simulate
from analyzer.requests.system.parts import (
    NO_LIMIT,
    REPLICA,
    SERVICE,
    SERVICE_POINTS,
    Cancels,
    Conditions,
    Routing,
    System,
    most_tokens,
)
from analyzer.requests.system.steps import Steps
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration

_MOST_EPISODES = 1_000_000
Table = dict[str, Any]


def positive(value: float | str, source: Path, place: str) -> float:
    if (seconds := parse_duration(value)) == 0:
        raise InputError(source, "it must be above 0", place)
    return seconds


def seed_and_duration(document: Table, source: Path, seed: int | None) -> tuple[int, float]:
    seed = int(document.get("seed", 0)) if seed is None else seed
    if seed < 0:
        raise InputError(source, "the seed must be 0 or more")
    return seed, positive(document["duration"], source, "duration")


def by_name(listed: list[Table], key: str, source: Path) -> dict[str, tuple[Table, str]]:
    """Each table with its place."""
    for name, uses in Counter(table["name"] for table in listed).most_common(1):
        if uses > 1:
            raise InputError(source, f"two {key} are named {quoted(name)}", key)
    return {table["name"]: (table, f"{key}[{number}]") for number, table in enumerate(listed, 1)}


def recorded(system: System, seed: int, source: str) -> Run:
    try:
        run = simulate(system, seed, record=True)
    except TooManyAttemptsError as error:
        raise InputError(source, str(error)) from None
    if not len(run.attempts):
        raise InputError(source, "no request comes in so short a time", "duration")
    return run


def bursts(document: Table, duration: float, seed: int, source: Path) -> Steps:
    return episodes(document.get("bursts"), duration, np.random.default_rng([seed, 1]), source, "bursts")


def set_policy(edge: Any, table: Table, rate: float, source: Path, place: str) -> None:
    """`rate` is about its calls a second."""
    for key in table.keys() & {"timeout", "deadline", "hedge"}:
        edge[key] = positive(table[key], source, f"{place}.{key}")
    edge.attempts, edge.loses = table.get("attempts", 1 + ("hedge" in table)), table.get("loss", 0)
    retried = table.get("retry_on", ("timeout", "error"))
    edge.after_timeout, edge.after_failure = "timeout" in retried, "error" in retried
    edge.wait, edge.growth = parse_duration(table.get("retry_wait", 0)), table.get("retry_growth", 2)
    edge.jitter, edge.longest_wait = (
        table.get("retry_jitter", 0),
        parse_duration(table.get("retry_cap", "1h")),
    )
    edge.budget = table.get("retry_budget", np.inf)
    edge.most_tokens = most_tokens(edge.budget, np.array(rate))
    edge.pool, edge.most_retrying = table.get("pool", NO_LIMIT), table.get("most_retrying", NO_LIMIT)
    if "breaker" in table:
        edge.trips, edge.rests = table["breaker"]["failures"], parse_duration(table["breaker"]["rest"])


def service_of(
    table: Table, duration: float, seed: list[int], source: Path, place: str
) -> tuple[np.ndarray, np.ndarray, tuple[Conditions, ...]]:
    """Its `SERVICE` record, its replicas and their conditions."""
    kind, count, delay = (
        table.get("kind", "workers"),
        int(table.get("backends", 1)),
        parse_duration(table.get("delay", 0)),
    )
    service = SERVICE(
        1,
        replicas=count,
        sliced=kind == "sliced",
        holds=kind != "single_thread",
        cancels=Cancels.RUNNING if table.get("cancels") else table.get("drops_expired", False),
        routing=Routing[table.get("routing", "in_turn").upper()],
        heeds=table.get("heeds", 1),
        switches=1.0,
        slow_again=table.get("slow_again", 0),
        failure_latency=delay,
    )
    workers = table.get("workers", NO_LIMIT if kind == "no_queue" else 1)
    conditions = []
    for replica in range(count):
        spells, locks = (
            episodes(
                table.get(key),
                duration,
                np.random.default_rng([*seed, replica, *more]),
                source,
                f"{place}.{key}",
            )
            for key, more in (("spells", ()), ("locks", (1,)))
        )
        conditions.append(
            Conditions(
                spells._replace(value=np.divide(1, spells.value)),
                Steps.constant(table.get("failure_share", 0)),
                locks=locks._replace(value=np.isinf(locks.value) * table.get("locks", {}).get("share", 0.0)),
            )
        )
    return (
        service,
        REPLICA(count, workers=workers, queue=table.get("queue", NO_LIMIT), delay=delay),
        tuple(conditions),
    )


def starts(
    table: Table,
    place: str,
    bursts: Steps,
    duration: float,
    generator: np.random.Generator,
    source: Path,
) -> np.ndarray:
    if "users" in table:
        return generator.random(int(table["users"])) * min(parse_duration(table.get("think", 0)), duration)
    times = np.r_[bursts.time[bursts.time < duration], duration]
    totals = bursts.integral(times) * table["rate"]
    if totals[-1] > MOST_SIMULATED:
        raise InputError(source, f"more requests than the limit of {MOST_SIMULATED:,}", f"{place}.rate")
    return np.interp(generator.random(generator.poisson(totals[-1])) * totals[-1], totals, times)


def episodes(
    table: Table | None, duration: float, generator: np.random.Generator, source: Path, place: str
) -> Steps:
    """1 between them, and their factor in them. A spell without a factor is a pause. None that comes by
    chance starts in the last quarter of the run, where it would pass for a storm."""
    if table is None:
        return Steps.constant(1.0)
    if "times" in table:
        steps = Steps.constant(1.0)
        for start, end in (sorted(map(parse_duration, one)) for one in table["times"]):
            steps = steps.with_value(start, end, table.get("factor", np.inf))
        return steps
    gap, length = (sorted(map(parse_duration, table[key])) for key in ("gap", "length"))
    if duration > _MOST_EPISODES * (gap[0] + length[0]):
        raise InputError(
            source, f"they could come more often than the limit of {_MOST_EPISODES:,} times", place
        )
    count = int(duration / (gap[0] + length[0])) + 1
    edges = generator.uniform((gap[0], length[0]), (gap[1], length[1]), (count, 2)).cumsum().reshape(count, 2)
    edges = edges[edges[:, 0] < 0.75 * duration]
    return Steps(
        np.r_[0.0, edges.ravel()], np.r_[1.0, np.tile([table.get("factor", np.inf), 1.0], len(edges))]
    )


@lru_cache(maxsize=16)
def _normal_quantiles(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf((place + 0.5) / count) for place in range(count)])


def service_times(
    table: Table, source: Path, place: str, key: str = "service", count: int = SERVICE_POINTS
) -> np.ndarray:
    """Lognormal with the mean at `key`, but for a share of slow ones, which are uniform."""
    slow, sigma = round(table.get("slow_share", 0) * count), table.get("sigma", 0.5)
    usual = np.exp(sigma * _normal_quantiles(count - slow))
    usual *= positive(table[key], source, f"{place}.{key}") / usual.mean()
    least, most = map(parse_duration, table.get("slow", (0, 0)))
    return np.r_[usual, np.linspace(least, most, slow)]
