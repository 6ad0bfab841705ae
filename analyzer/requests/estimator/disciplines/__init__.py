"""The ways in which a server may work. To add one, write a module here and list it in a registry below."""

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
"""How a server serves the attempts that it admits. The first is the default, until another fits better."""
ADMISSIONS: tuple[FitAdmission, ...] = (bounded_queue.fit, queue_timeout.fit, rate_limit.fit)
"""Why a server refuses some attempts. The rule that explains the errors best is taken, if any does."""
