"""The ways in which a server may work. A new one is a file here, and a line in one of these registries."""

from analyzer.requests.estimator.disciplines import (
    bounded_queue,
    no_queue,
    pool,
    queue_timeout,
    rate_limit,
    sliced,
)
from analyzer.requests.estimator.disciplines.admission import FitAdmission
from analyzer.requests.estimator.disciplines.discipline import Discipline

DISCIPLINES: dict[str, Discipline] = {
    discipline.name: discipline for discipline in (no_queue.DISCIPLINE, pool.DISCIPLINE, sliced.DISCIPLINE)
}
"""How it serves what it lets in. The first is the plainest, and another must explain a log better."""
ADMISSIONS: tuple[FitAdmission, ...] = (bounded_queue.fit, queue_timeout.fit, rate_limit.fit)
"""Why it refuses some attempts. The one that explains the errors best is taken, if any does."""
