"""What a recording holds before it starts: its demand, its trouble, and the settings of each rerun."""

import random
from collections.abc import Iterator
from typing import Any

Table = dict[str, Any]
Episode = tuple[float, float, float]
DURATION = 90.0


def episodes(table: Table | None, seed: str) -> list[Episode]:
    """Slow spells or bursts, as start, end and factor. A spell with a factor of 0 is a pause."""
    generator, found, now = random.Random(seed), [], 0.0
    while table and (now := now + generator.uniform(*table["gap"])) < 0.8 * DURATION:
        found.append((now, now := now + generator.uniform(*table["length"]), table["factor"]))
    return found


def factor_at(spells: list[Episode], now: float) -> float:
    return next((factor for start, end, factor in spells if factor and start <= now < end), 1)


def arrivals(rate: float, bursts: list[Episode], seed: str) -> Iterator[float]:
    generator, now, top = random.Random(seed), 0.0, max([1.0, *(factor for _, _, factor in bursts)])
    while (now := now + generator.expovariate(rate * top)) < DURATION:
        if generator.random() * top < factor_at(bursts, now):
            yield now


def retry_wait(rule: Table, retry: int) -> float:
    """Before a retry, which are counted from 1."""
    longest = rule.get("base", rule.get("delay", 0)) * rule.get("growth", 2 if "base" in rule else 1) ** (
        retry - 1
    )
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
    """The group, the name and the settings of each run."""
    base, load = base_settings(system), system.get("other_load", 1.3)
    changes: Table = {"base": {}, "base_repeat": {}, f"load_x{load}": {"load": load}}
    for factor in (0.5, 2):
        timeouts = {name: one * factor for name, one in base["timeouts"].items()}
        changes[f"timeout_x{factor}"] = {"timeouts": timeouts}
    changes["attempts"] = {"max_attempts": system["other_attempts"]}
    for group, some in (("runs", changes), ("extra_runs", system.get("extra", {}))):
        for name, change in some.items():
            yield group, name, base | change
