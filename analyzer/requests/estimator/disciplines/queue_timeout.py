"""A queue that refuses an attempt which has waited too long for a worker, as HAProxy's and most pools do."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import groups
from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals, best_split
from analyzer.trace.timers import find_piles, in_piles

_NEARLY = 0.5
"""Where attempts are refused, those beside them have waited at least this share of the queue's timeout."""


@dataclass(frozen=True)
class QueueTimeout(Admission):
    timeout: float

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        service["queue_timeout"] = max(self.timeout - float(replicas["delay"].mean()), self.timeout / 2)


def fit(arrivals: Arrivals) -> QueueTimeout | None:
    """If errors come after one length of time, just when the attempts beside them wait nearly as long."""
    log, wait = arrivals.log, np.zeros(arrivals.log.count)
    for own in groups(arrivals.backend, int(arrivals.backend.max()) + 1):
        visits = own[~np.isnan(arrivals.begins[own])]
        wait[own] = np.interp(log.start[own], log.start[visits], (arrivals.begins - log.start)[visits])
    slow = log.failed & (log.latency > np.quantile(log.latency[log.answered], 0.25))
    for pile in find_piles(log.latency[slow], fewest=FEWEST_REFUSED):
        refused = slow & in_piles(log.latency, [pile.length])
        if np.median(wait[refused]) >= _NEARLY * pile.length:
            # That each took just that time speaks for it as much as a sure call of its fate would.
            ratio = best_split(wait, log.failed).likelihood_ratio + float(refused.sum())
            return QueueTimeout(refused, ratio, pile.length)
    return None
