"""The derivatives of an analysis, by the flow model or TCP's."""

from dataclasses import dataclass

from analyzer.results.base import Interval, Matrix
from analyzer.support.plain import Numbers


@dataclass(frozen=True)
class Tangent:
    """A crossing at which the round trip barely moves against the timeout, so that IPA is fragile."""

    time: float
    """Seconds since the trace's first row."""
    node: str
    event: str
    gap: float
    """How far the sending rate and the capacity differ, as a share of the larger."""


@dataclass(frozen=True)
class LongRun:
    """IPA of goodput per second in the long run, with 95% intervals. It needs no simulation."""

    gradient: Numbers
    low: Numbers
    high: Numbers
    together: Interval
    """The derivative by a factor on all timeouts, in bytes/s."""
    grazing: float
    """The share of cycles whose round trip peaks within 10% of some node's timeout."""
    holds: bool
    """Whether each node's gradient can be acted on."""
    doubt: str | None
    """Why it cannot be, or None."""
    local: Numbers | None
    """The derivative of each node's own goodput by its own timeout. It is None where `Ipa.local` is."""
    jacobian: Matrix | None


@dataclass(frozen=True)
class Ipa:
    """Derivatives of the goodput of this one path."""

    gradient: Numbers
    local: Numbers | None
    jacobian: Matrix | None
    elasticity: Numbers
    """Percent of total goodput per percent of each timeout."""
    windows: Matrix
    """The gradient in each of several equal windows of the trace."""
    tangent_count: int
    tangents: tuple[Tangent, ...]
    long_run: LongRun | None = None
    """It is None with under four cycles, and for a queue or a back-off that long-run IPA does not cover."""


@dataclass(frozen=True)
class Slope:
    """Central differences of expected goodput across each timeout ± 10% (TCP: 20%), with 95% intervals."""

    gradient: Numbers
    low: Numbers
    high: Numbers
    elasticity: Numbers
    local: Numbers
    local_low: Numbers
    local_high: Numbers
    jacobian: Matrix | None
    together: Interval
    """The slope of total goodput by a factor on all timeouts, in bytes/s."""
    disagreement: str | None
    """Where and why the IPA derivative differs from the slope."""


@dataclass(frozen=True)
class Advice:
    """A first step that replays say will gain goodput. `tune` searches further."""

    timeout: Numbers
    gain: Interval
