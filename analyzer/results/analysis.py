"""The result of `analyze`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from analyzer.results.base import Matrix, Report, Verdict
from analyzer.support.plain import Numbers

if TYPE_CHECKING:
    import polars as pl

    from analyzer.results.pictures import Pictures
    from analyzer.tcp import TimerAudit


@dataclass(frozen=True)
class ParameterValues:
    timeout: Numbers
    ramp: Numbers
    floor: Numbers
    backoff: Numbers
    cost: Numbers
    base_delay: float | None
    capacity: float | None
    """The link's mean, in bytes/s."""
    source: dict[str, Any]
    """For each parameter, where its values came from: flag, metadata, inferred, default or unknown."""


@dataclass(frozen=True)
class Counts:
    transmissions: tuple[int, ...] | None
    bytes: tuple[float, ...]
    retransmissions: tuple[int, ...] | None
    timeouts: tuple[int, ...] | None
    spurious_timeouts: tuple[int, ...] | None
    timeout_periods: tuple[int, ...]
    timed_out_bytes: tuple[float, ...]


@dataclass(frozen=True)
class Goodput:
    """Bytes sent less twice the bytes that timed out, per second. For TCP, bytes acknowledged per second."""

    total: float
    per_node: tuple[float, ...]
    share: Numbers


@dataclass(frozen=True)
class RoundTrip:
    longest: Numbers
    closest: float | None
    """The largest ratio of a node's longest round trip to its timeout."""


@dataclass(frozen=True)
class Tangent:
    """A crossing at which the round trip barely moves against the timeout, so that IPA is fragile."""

    time: float
    """Since the trace's first row."""
    node: str
    event: str
    gap: float
    """How far the sending rate and the capacity differ, as a share of the larger."""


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


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Slope:
    """Central differences of expected goodput across each timeout ± 10%, with 95% intervals."""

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


@dataclass(frozen=True)
class Analysis(Report):
    file: str
    kind: Literal["packet", "fluid", "tcp"]
    nodes: tuple[str, ...]
    duration: float
    parameters: ParameterValues
    counts: Counts
    goodput: Goodput
    round_trip: RoundTrip
    ipa: Ipa | None
    slope: Slope | None
    advice: Advice | None
    verdict: Verdict
    audit: "TimerAudit | None"
    skipped: dict[str, int]
    """Rows or frames left out, by reason."""
    warnings: tuple[str, ...]
    """About the input."""
    notes: tuple[str, ...]
    """About what this report leaves out."""
    _pictures: "Pictures" = field(repr=False, compare=False)

    def to_polars(self) -> "pl.DataFrame":
        """A row for each node."""
        import polars as pl

        groups: dict[str, tuple[object, tuple[str, ...]]] = {
            "": (self.parameters, ("timeout", "ramp", "floor", "backoff", "cost")),
            "ipa_": (self.ipa, ("gradient", "local", "elasticity")),
            "slope_": (self.slope, ("gradient", "low", "high", "local", "elasticity")),
        }
        columns = {"goodput": self.goodput.per_node, "share": self.goodput.share, **vars(self.counts)}
        columns |= {
            prefix + name: getattr(part, name, None)
            for prefix, (part, names) in groups.items()
            for name in names
        }
        whole = {"transmissions", "retransmissions", "timeouts", "spurious_timeouts", "timeout_periods"}
        series = [
            pl.Series(name, values or [None] * len(self.nodes), pl.Int64 if name in whole else pl.Float64)
            for name, values in columns.items()
        ]
        return pl.DataFrame([pl.Series("node", self.nodes, pl.String), *series])
