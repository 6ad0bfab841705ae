"""What TCP adds to an outcome."""

from dataclasses import dataclass

from analyzer.results.audit import TimerOutcome
from analyzer.results.exchanges import Exchanges


@dataclass(frozen=True, kw_only=True)
class TcpOutcome(TimerOutcome):
    rounds: Exchanges | None = None
    """Where an aggregator asks several senders at once: from its first request to its last response."""
    mean_goodput_range: tuple[float, float] | None = None
    """In a prediction, the goodput to expect on average. `low` and `high` add the luck of a single rerun."""
    timeouts_range: tuple[int, int] | None = None
    """In a prediction, how many timeouts a rerun may plausibly have."""
    timer_wait: float = 0.0
    """Seconds that these senders waited for a timer after a loss, loss probes included."""
    timer_wait_range: tuple[float, float] | None = None
    """In a prediction, its range. Timeouts in a row may have been bad luck or an outage."""
    peer_wait: float = 0.0
    """Roughly the seconds spent waiting for the timers of their peers, which a change here leaves alone."""
