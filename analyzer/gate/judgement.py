"""The outcome of testing one limit."""

from typing import NamedTuple


class Judgement(NamedTuple):
    passed: bool
    message: str
    """What was measured and what the limit is, or why the trace cannot decide."""


def at_least(value: float, limit: float, measured: str, shown_limit: str) -> Judgement:
    return Judgement(value >= limit, f"{measured}; the minimum is {shown_limit}")


def at_most(value: float, limit: float, measured: str, shown_limit: str) -> Judgement:
    return Judgement(value <= limit, f"{measured}; the maximum is {shown_limit}")
