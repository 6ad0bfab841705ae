"""Whether a server does the work of attempts that timed out in its queue, or drops them.

If it drops them, answers return too soon after a burst for that work to have been done. If it does it, the
other account needs a slow spell just as long as that work. After a pause, either may fit.
"""

from typing import NamedTuple

import numpy as np

from analyzer.requests.fit.backend import CLEAR, Backend
from analyzer.requests.fit.kinds.kind import Visits
from analyzer.requests.fit.speed import Speed, count_work, fit_speed


class Dropping(NamedTuple):
    speed: Speed
    """The server's, if it drops them."""
    lead: float
    """In log-likelihood, over the account in which it does all the work."""


def if_it_drops(backend: Backend, visits: Visits) -> Dropping:
    if not backend.kind.in_order or not visits.hidden.any():
        return Dropping(backend.speed, 0.0)
    answers = np.where(visits.hidden, np.inf, visits.end)
    # A visit's turn came before any later one was answered, and after a worker had finished an earlier one.
    surely = ~visits.hidden | (np.minimum.accumulate(answers[::-1])[::-1] < visits.end)
    alone = visits._replace(
        end=np.where(visits.hidden, visits.start, visits.end), hidden=np.zeros(len(answers), bool)
    )
    earliest_turn = backend.kind.serve(alone, backend.workers, backend.delay).begins
    maybe = surely | (earliest_turn < visits.end)
    bins = count_work(visits, backend.served, backend.workers, surely, maybe)
    speed = fit_speed(bins, backend.speed.mean, backend.dispersion, backend.workers)
    # An account that leaves open how much work was done can always fit better, so only haste speaks for it.
    haste = backend.speed.haste - speed.haste
    return Dropping(speed, haste if haste > CLEAR else min(backend.speed.misfit - speed.misfit, haste))
