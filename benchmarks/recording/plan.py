"""What a recording holds before it starts: its demand, its trouble, and the settings of each rerun."""

import random
from collections.abc import Iterator
from typing import Any

Table = dict[str, Any]
Episode = tuple[float, float, float]
DURATION = 90.0


def episodes(table: Table | None, seed: str) -> list[Episode]:
    """Return slow spells or bursts, as start, end and factor. A spell with a factor of 0 is a pause."""
    generator = random.Random(seed)
    found = []
    now = 0.0
    while table and (now := now + generator.uniform(*table["gap"])) < 0.8 * DURATION:
        end = now + generator.uniform(*table["length"])
        found.append((now, end, table["factor"]))
        now = end
    return found


def factor_at(spells: list[Episode], now: float) -> float:
    return next((factor for start, end, factor in spells if factor and start <= now < end), 1)


def arrivals(rate: float, bursts: list[Episode], seed: str) -> Iterator[float]:
    """Yield the times of Poisson arrivals, whose rate the bursts multiply."""
    generator = random.Random(seed)
    now = 0.0
    peak = max([1.0, *(factor for _, _, factor in bursts)])
    while (now := now + generator.expovariate(rate * peak)) < DURATION:
        if generator.random() * peak < factor_at(bursts, now):
            yield now


def retry_wait(rule: Table, retry: int) -> float:
    """Return the seconds to wait before a retry. Retries are counted from 1."""
    first_wait = rule.get("base", rule.get("delay", 0))
    growth = rule.get("growth", 2 if "base" in rule else 1)
    longest = first_wait * growth ** (retry - 1)
    jitter = rule.get("jitter", rule["rule"] == "full_jitter")
    return min(longest, rule.get("cap", longest)) * (1 - jitter * random.random())


def base_settings(system: Table) -> Table:
    rule = "full_jitter" if system.get("jitter") == 1 else "exponential"
    backoff = {"rule": rule, "base": system.get("wait", 0)}
    return {
        "timeouts": {name: client["timeout"] for name, client in system["clients"].items()},
        "max_attempts": system["attempts"],
        "backoff": backoff | {key: system[key] for key in ("growth", "jitter", "cap") if key in system},
        "load": 1.0,
    } | system.get("policy", {})


def reruns(system: Table) -> Iterator[tuple[str, str, Table]]:
    """Yield the group, the name and the settings of each run."""
    base = base_settings(system)
    load = system.get("other_load", 1.3)
    changes: Table = {"base": {}, "base_repeat": {}, f"load_x{load}": {"load": load}}
    for factor in (0.5, 2):
        timeouts = {name: timeout * factor for name, timeout in base["timeouts"].items()}
        changes[f"timeout_x{factor}"] = {"timeouts": timeouts}
    changes["attempts"] = {"max_attempts": system["other_attempts"]}
    for group, changes_by_name in (("runs", changes), ("extra_runs", system.get("extra", {}))):
        for name, change in changes_by_name.items():
            yield group, name, base | change
