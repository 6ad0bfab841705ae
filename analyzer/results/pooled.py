"""The result of `analyze --pool` and of `pool`."""

from dataclasses import dataclass

from analyzer.results.base import Interval, Matrix, Report
from analyzer.support.plain import Numbers


@dataclass(frozen=True)
class Mean:
    """The mean of an IPA derivative over the traces."""

    gradient: Numbers
    standard_error: Numbers
    local: Numbers | None
    """This and the Jacobian are None unless every trace has them."""
    jacobian: Matrix | None


@dataclass(frozen=True)
class PooledIpa(Mean):
    """The mean of the paper's derivative."""

    long_run: Mean | None = None
    """The mean over the traces that have a long-run derivative, if two or more do."""


@dataclass(frozen=True)
class PooledSlope:
    gradient: Numbers
    low: Numbers
    high: Numbers
    together: Interval
    """The slope by a factor on all timeouts, in bytes/s."""
    local: Numbers
    local_low: Numbers
    local_high: Numbers
    jacobian: Matrix | None


@dataclass(frozen=True)
class Pooled(Report):
    pooled: int
    """The number of traces."""
    left_out: int
    """The number of traces that had no derivatives."""
    nodes: tuple[str, ...]
    """For TCP, with * for the port that a client picks anew in each run."""
    timeout: Numbers
    goodput: float
    ipa: PooledIpa
    slope: PooledSlope | None
