"""TCP's part of an outcome."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Exchanges:
    """From a request's first byte to its response's last, as far as the capture sees, in seconds."""

    count: int
    mean: float
    p99: float
    mean_low: float | None = None
    """Of a prediction, the plausible range of the mean."""
    mean_high: float | None = None
