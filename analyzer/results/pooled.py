"""The result of `analyze --pool` and of `pool`."""

from dataclasses import dataclass

from analyzer.results.base import Report
from analyzer.support.plain import Numbers


@dataclass(frozen=True)
class Mean:
    gradient: Numbers
    standard_error: Numbers


@dataclass(frozen=True)
class PooledIpa(Mean):
    """Of the paper's derivative."""

    long_run: Mean | None = None
    """Of the traces that have it, if two or more do."""


@dataclass(frozen=True)
class PooledSlope:
    gradient: Numbers
    low: Numbers
    high: Numbers


@dataclass(frozen=True)
class Pooled(Report):
    pooled: int
    """The number of traces."""
    left_out: int
    nodes: tuple[str, ...]
    timeout: Numbers
    goodput: float
    ipa: PooledIpa
    slope: PooledSlope | None
