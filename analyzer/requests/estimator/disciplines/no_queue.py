"""A server on which attempts do not hold each other up: a pool with more workers than were ever needed."""

import numpy as np

from analyzer.requests.estimator.disciplines import pool
from analyzer.requests.estimator.disciplines.discipline import Discipline, Served, Visits


def _serve(visits: Visits, _workers: int, delay: float) -> Served:
    count = len(visits.end)
    return Served(
        service=visits.end - delay - visits.start,
        begins=visits.start,
        leaves=pool.guess_ends(visits) - delay,
        pace=np.ones(count),
        waited=np.zeros(count, bool),
    )


DISCIPLINE = Discipline("no_queue", limited=False, in_order=False, serve=_serve)
