"""Makes the parts of a system from the tables of a scenario file."""

from collections import Counter
from functools import lru_cache
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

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
    budget_capacity,
)
from analyzer.requests.system.steps import Steps
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration

_MOST_EPISODES = 1_000_000
_LAST_EPISODE_START = 0.75
"""No random episode starts after this share of the run, where it would pass for a storm."""
# The streams of random numbers that a scenario's seed gives.
_BURSTS_STREAM = 1
DEMAND_STREAM = 2
SERVICE_STREAM = 3


class ScenarioTable(dict[str, Any]):
    """A table of a scenario that knows where it stands, so that errors can name it."""

    def __init__(self, entries: dict[str, Any], source: Path, place: str = "") -> None:
        super().__init__(entries)
        self.source = source
        self.place = place

    def place_of(self, key: str) -> str:
        return ".".join(filter(None, (self.place, key)))

    def error(self, cause: str, key: str = "") -> InputError:
        return InputError(self.source, cause, self.place_of(key) or None)

    def table(self, key: str) -> "ScenarioTable":
        """Return the table under the key, which is empty if there is none."""
        return ScenarioTable(self.get(key, {}), self.source, self.place_of(key))

    def tables(self, key: str) -> list["ScenarioTable"]:
        listed = enumerate(self.get(key, []), 1)
        return [
            ScenarioTable(entries, self.source, f"{self.place_of(key)}[{number}]")
            for number, entries in listed
        ]

    def tables_by_name(self, key: str) -> dict[str, "ScenarioTable"]:
        for name, uses in Counter(table["name"] for table in self.get(key, [])).most_common(1):
            if uses > 1:
                raise self.error(f"two {key} are named {quoted(name)}", key)
        return {table["name"]: table for table in self.tables(key)}

    def with_defaults(self, defaults: dict[str, Any]) -> "ScenarioTable":
        return ScenarioTable({**defaults, **self}, self.source, self.place)

    def seconds(self, key: str, default: float | str = 0) -> float:
        return parse_duration(self.get(key, default))

    def positive_seconds(self, key: str, default: float = 0) -> float:
        if (seconds := self.seconds(key, default)) == 0:
            raise self.error("it must be above 0", key)
        return seconds


class ServiceParts(NamedTuple):
    service: np.ndarray
    """One `SERVICE` record."""
    replicas: np.ndarray
    conditions: tuple[Conditions, ...]


def seed_of(document: ScenarioTable, override: int | None) -> int:
    seed = int(document.get("seed", 0)) if override is None else override
    if seed < 0:
        raise document.error("the seed must be 0 or more")
    return seed


def record_run(system: System, seed: int, source: str) -> Run:
    """Return a run of the system, with all its attempts."""
    try:
        run = simulate(system, seed, record=True)
    except TooManyAttemptsError as error:
        raise InputError(source, str(error)) from None
    if not len(run.attempts):
        raise InputError(source, "no request comes in so short a time", "duration")
    return run


def demand_factor(document: ScenarioTable, duration: float, seed: int) -> Steps:
    return _episodes(document.table("bursts"), duration, np.random.default_rng([seed, _BURSTS_STREAM]))


def set_policy(edge: Any, table: ScenarioTable, rate: float) -> None:
    """Fill an `EDGE` record. `rate` is roughly its calls a second, which bounds what a budget saves up."""
    for key in table.keys() & {"timeout", "deadline", "hedge"}:
        edge[key] = table.positive_seconds(key)
    edge.attempts = table.get("attempts", 2 if "hedge" in table else 1)
    edge.loses = table.get("loss", 0)
    retry_on = table.get("retry_on", ("timeout", "error"))
    edge.after_timeout = "timeout" in retry_on
    edge.after_failure = "error" in retry_on
    edge.wait = table.seconds("retry_wait")
    edge.growth = table.get("retry_growth", 2)
    edge.jitter = table.get("retry_jitter", 0)
    edge.longest_wait = table.seconds("retry_cap", "1h")
    edge.budget = table.get("retry_budget", np.inf)
    edge.most_tokens = budget_capacity(edge.budget, np.array(rate))
    edge.pool = table.get("pool", NO_LIMIT)
    edge.most_retrying = table.get("most_retrying", NO_LIMIT)
    if breaker := table.table("breaker"):
        edge.trips = breaker["failures"]
        edge.rests = breaker.seconds("rest")


def build_service(table: ScenarioTable, duration: float, seed: list[int]) -> ServiceParts:
    kind = table.get("kind", "workers")
    delay = table.seconds("delay")
    backends = _backends_over_time(table)
    count = int(backends.value.max())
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
    if limit := table.table("rate_limit"):
        service["rate_limit"] = limit["rate"]
        service["burst"] = limit.get("burst", max(limit["rate"], 1))
    if "queue_timeout" in table:
        if kind == "sliced" or (kind == "no_queue" and "workers" not in table):
            raise table.error("nothing waits for a worker here, so it would change nothing", "queue_timeout")
        service["queue_timeout"] = table.positive_seconds("queue_timeout")
    conditions = []
    for replica in range(count):
        slowdown = _episodes(table.table("spells"), duration, np.random.default_rng([*seed, replica]))
        locks = _episodes(table.table("locks"), duration, np.random.default_rng([*seed, replica, 1]))
        of_replica = Conditions(
            speed=slowdown._replace(value=np.divide(1, slowdown.value)),
            fails=Steps.constant(table.get("failure_share", 0)),
            locks=locks._replace(value=np.isinf(locks.value) * table.table("locks").get("share", 0.0)),
            absent=backends._replace(value=(backends.value <= replica).astype(float)),
        )
        conditions.append(of_replica)
    workers = table.get("workers", NO_LIMIT if kind == "no_queue" else 1)
    replicas = REPLICA(count, workers=workers, queue=table.get("queue", NO_LIMIT), delay=delay)
    return ServiceParts(service, replicas, tuple(conditions))


def _backends_over_time(table: ScenarioTable) -> Steps:
    counts = {0.0: table.get("backends", 1)} | {
        step.seconds("at"): step["backends"] for step in table.tables("scaling")
    }
    times = sorted(counts)
    return Steps(np.array(times), np.array([counts[time] for time in times], float))


def first_requests(
    table: ScenarioTable, factor: Steps, duration: float, generator: np.random.Generator
) -> np.ndarray:
    """Return the start of each user's first request, or of all Poisson requests at `factor` * `rate`."""
    if "users" in table:
        return generator.random(int(table["users"])) * min(table.seconds("think"), duration)
    times = np.r_[factor.time[factor.time < duration], duration]
    expected = factor.integral(times) * table["rate"]
    if expected[-1] > MOST_SIMULATED:
        raise table.error(f"more requests than the limit of {MOST_SIMULATED:,}", "rate")
    return np.interp(generator.random(generator.poisson(expected[-1])) * expected[-1], expected, times)


def _episodes(table: ScenarioTable, duration: float, generator: np.random.Generator) -> Steps:
    """Return a function that is the table's factor during its episodes, and else 1. No factor is infinity."""
    factor = table.get("factor", np.inf)
    if "gap" not in table or "times" in table:
        steps = Steps.constant(1.0)
        for episode in table.get("times", ()):
            start, end = sorted(map(parse_duration, episode))
            steps = steps.with_value(start, end, factor)
        return steps
    shortest, longest = zip(
        *(sorted(map(parse_duration, table[key])) for key in ("gap", "length")), strict=True
    )
    if duration > _MOST_EPISODES * sum(shortest):
        raise table.error(f"they could come more often than the limit of {_MOST_EPISODES:,} times")
    count = int(duration / sum(shortest)) + 1
    episodes = generator.uniform(shortest, longest, (count, 2)).cumsum().reshape(count, 2)
    episodes = episodes[episodes[:, 0] < _LAST_EPISODE_START * duration]
    return Steps(np.r_[0.0, episodes.ravel()], np.r_[1.0, np.tile([factor, 1.0], len(episodes))])


@lru_cache(maxsize=16)
def _normal_quantiles(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])


def service_times(table: ScenarioTable, key: str = "service", count: int = SERVICE_POINTS) -> np.ndarray:
    """Return equally likely times: lognormal with the mean at `key`, but for a share of uniform slow ones."""
    slow = round(table.get("slow_share", 0) * count)
    usual = np.exp(table.get("sigma", 0.5) * _normal_quantiles(count - slow))
    usual *= table.positive_seconds(key) / usual.mean()
    least, most = map(parse_duration, table.get("slow", (0, 0)))
    return np.r_[usual, np.linspace(least, most, slow)]
