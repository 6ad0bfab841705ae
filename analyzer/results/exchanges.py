"""The latency of requests over TCP."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Exchanges:
    """The seconds from a request's first byte to its response's last, as far as the capture sees."""

    count: int
    mean: float
    p99: float
    mean_low: float | None = None
    """In a prediction, the plausible range of the mean."""
    mean_high: float | None = None
