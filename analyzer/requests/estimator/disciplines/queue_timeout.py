"""A queue that refuses an attempt which has waited too long for a worker, as HAProxy's and most pools do."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import in_flight, indices_by_key
from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals, best_split
from analyzer.trace.timers import find_modes, in_modes

_NEARLY = 0.9
"""A refused attempt was blocked for at least this share of the queue's timeout."""
_QUICK_QUANTILE = 0.25
"""An error that came sooner than this quantile of the answers did not wait in a queue."""


@dataclass(frozen=True)
class QueueTimeout(Admission):
    timeout: float

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        service["queue_timeout"] = max(self.timeout - float(replicas["delay"].mean()), self.timeout / 2)


def fit(arrivals: Arrivals) -> QueueTimeout | None:
    """Return the queue's timeout, if errors come after one length of time for which the server was busy."""
    log = arrivals.log
    blocked = _blocked_for(arrivals)
    failed_slowly = log.failed & (log.latency > np.quantile(log.latency[log.answered], _QUICK_QUANTILE))
    for mode in find_modes(log.latency[failed_slowly], fewest=FEWEST_REFUSED):
        refused = failed_slowly & in_modes(log.latency, [mode.length])
        if np.median(blocked[refused]) >= _NEARLY * mode.length:
            # Each refusal that took just this long adds one unit of log-likelihood.
            ratio = best_split(blocked, log.failed).likelihood_ratio + float(refused.sum())
            return QueueTimeout(refused, likelihood_ratio=ratio, timeout=mode.length)
    return None


def _blocked_for(arrivals: Arrivals) -> np.ndarray:
    """Return the time from each attempt's start until any later one was served, or 0 at an idle back end."""
    start = arrivals.log.start
    blocked = np.zeros(len(start))
    for attempts in indices_by_key(arrivals.backend, int(arrivals.backend.max()) + 1):
        visits = attempts[~np.isnan(arrivals.leaves[attempts])]
        leaves = arrivals.leaves[visits]
        next_served = np.minimum.accumulate(np.r_[leaves, arrivals.log.end.max()][::-1])[::-1]
        is_busy = in_flight(start[visits], leaves, start[attempts]) > 0
        blocked[attempts] = is_busy * (next_served[visits.searchsorted(attempts)] - start[attempts])
    return blocked
