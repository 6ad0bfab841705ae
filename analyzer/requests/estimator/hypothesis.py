"""One hypothesis of a server: what it is like if it has a given discipline. Replays draw services from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import BackendFit, FinalTimeouts, final_timeouts
from analyzer.requests.estimator.capacity import LEAST_SPARE, SustainedLoad, draw_unseen_limit
from analyzer.requests.estimator.chance import Chance, Doubt, Stance
from analyzer.requests.estimator.dead_work import DeadWork
from analyzer.requests.estimator.demand import Demand
from analyzer.requests.estimator.disciplines.admission import Admission
from analyzer.requests.estimator.disciplines.cache import Cache
from analyzer.requests.estimator.disciplines.discipline import Discipline, Visits
from analyzer.requests.estimator.disciplines.single_thread import SingleThread
from analyzer.requests.estimator.failures import Errors
from analyzer.requests.estimator.locks import LocksAndSpeed
from analyzer.requests.estimator.recurrence import Recurrence
from analyzer.requests.estimator.service_times import LONGEST_HELD, ServiceTimeTables
from analyzer.requests.estimator.silences import Silence, with_silences
from analyzer.requests.estimator.speed import Speed, count_spells
from analyzer.requests.system.parts import NO_LIMIT, REPLICA, SERVICE, Cancels, Conditions, System, Work
from analyzer.requests.system.steps import NEVER, Steps
from analyzer.results.requests import Server

_LIKELIEST_SIZE_WEIGHT = 3
"""The likeliest number of workers is drawn this many times as often as each other plausible one."""


class FittedHost(NamedTuple):
    """One back end, with everything that was fitted to it."""

    backend: BackendFit
    visits: Visits
    rows: np.ndarray
    """The rows of its visits in the server's log."""
    dead_work: DeadWork
    locks: dict[Cancels, LocksAndSpeed]
    """Its locks under each way to treat dead work. It is empty if the back end shows no lock."""
    thread: SingleThread | None
    silences: list[Silence]
    sustained: SustainedLoad
    fewest_workers: int
    """The fewest workers that the log allows, if it shows no limit."""

    def locks_and_speed(self, cancels: Cancels, with_locks: bool = True) -> LocksAndSpeed:
        """Return its locks and its speed over time, if it treats dead work in this way."""
        if with_locks and self.locks:
            return self.locks[cancels]
        return LocksAndSpeed(Steps.constant(0.0), self.dead_work.speeds[cancels])

    def draw_speed(self, speed: Speed, cancels: Cancels, chance: Chance) -> Steps:
        """Return one reading of the `speed`, with draws for all that timeouts hide of it."""
        may_have_paused = speed.abrupt.value.min() == 0
        paused = bool(may_have_paused and chance.pick(Doubt.PAUSE, {True: 1, False: 1}))
        share_skipped = chance.uniform("skipped") * (cancels == Cancels.WAITING)
        steps = with_silences(speed.abrupt if paused else speed.between(share_skipped), self.silences, chance)
        final = final_timeouts(self.visits) if self.backend.workers < NO_LIMIT else None
        return self._draw_ending(steps, final, paused, chance) if final else steps

    def _draw_ending(self, speed: Steps, final: FinalTimeouts, paused: bool, chance: Chance) -> Steps:
        """Return the speed with a drawn cause for the timeouts in which the log ends: the load alone, or a
        pause that a slow spell may follow."""
        if not chance.pick(Doubt.LINGERS, priors.LAST_PAUSE, "any", near_limit=False):
            return speed.with_value(final.since, NEVER / 2, 1.0)
        pause_end = final.since + final.timeout * (2 if paused else 1)
        # A spell that lasted to the end would be an outage, for which no setting is any help.
        longest = (self.visits.start[-1] - pause_end) / 2
        length = min(chance.pick(Doubt.LINGERS, priors.LINGERS) * final.timeout, longest)
        if length <= 0:
            return speed
        slow = float(np.interp(chance.uniform("lingering speed"), (0, 1), priors.LINGERING_SPEED))
        return speed.with_value(pause_end, pause_end + length, slow)


class DrawnService(NamedTuple):
    """The parts of a `System` for one service, or for several."""

    services: np.ndarray
    replicas: np.ndarray
    conditions: tuple[Conditions, ...]
    work: Work

    def system(
        self, edges: np.ndarray, demand: Demand, load: float, chance: Chance, shares: np.ndarray | None = None
    ) -> System:
        """Return the system in which these services meet the `demand`, at a factor on its load."""
        first_start, first_edge = demand.draw(load, np.random.default_rng(chance.number))
        return System(
            duration=demand.duration,
            first_start=first_start,
            first_edge=first_edge,
            edges=edges,
            services=self.services,
            replicas=self.replicas,
            conditions=self.conditions,
            work=self.work,
            shares=shares,
        )


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    discipline: Discipline
    hosts: tuple[FittedHost, ...]
    cancels: dict[Cancels, float]
    """The probability of each way to treat attempts whose clients have left."""
    may_work_on: bool
    """False if the server surely saves that work: the user says so, or the log shows it repeatedly."""
    rate: float
    """Attempts a second at each back end."""
    mean: float
    """The mean seconds of work for an attempt."""
    scales: np.ndarray
    """For each back end, the factor on its service times."""
    deep_queue_factor: float
    """The part of the `scales` that says how service times differ in a deep queue."""
    scale_error: float
    """The relative standard error of the `scales`."""
    concurrency_correlation: float
    """The rank correlation of service times with concurrency, which the model takes to be 0."""
    service_times: ServiceTimeTables
    slow_again: Recurrence
    admission: Admission | None
    errors: Errors
    losses: Steps
    """The chance over time that an attempt never arrives."""
    loses_stragglers: bool
    """Whether the attempts that timed out in isolation never reached a worker."""
    cache: Cache | None

    @property
    def threads(self) -> list[SingleThread]:
        return [host.thread for host in self.hosts if host.thread]

    @property
    def is_limited(self) -> bool:
        """Whether the log shows a limit on the workers."""
        _, replicas = self._likeliest_records()
        return bool(replicas["workers"].min() < NO_LIMIT)

    @property
    def has_room(self) -> bool:
        """Whether the workers could do clearly more than they were seen to sustain."""
        return all(host.backend.workers >= LEAST_SPARE * host.sustained.workers for host in self.hosts)

    def likeliest_cancels(self, plausible: set[Cancels]) -> Cancels:
        """Return the likeliest way to treat dead work among the `plausible` ones, or among all if none is."""
        return max(plausible & self.cancels.keys() or self.cancels, key=self.cancels.__getitem__)

    def summary(self, plausible: set[Cancels]) -> Server:
        """Return the server as a result. `plausible` has the ways to treat dead work that replays allow."""
        cancels = self.likeliest_cancels(plausible)
        threads = self.threads
        spells = [
            count_spells(
                host.thread.speed(host.thread.least)
                if host.thread
                else host.locks_and_speed(cancels).speed.even
            )
            for host in self.hosts
        ]
        (service,), replicas = self._likeliest_records()

        def total(name: str) -> int | None:
            return int(replicas[name].sum()) if replicas[name].max() < NO_LIMIT else None

        def if_agreed(answers: set[bool]) -> bool | None:
            return answers.pop() if len(answers) == 1 and self.discipline.limited else None

        skips = if_agreed({way != Cancels.NOTHING for way in plausible})
        return Server(
            kind="single_thread" if threads else self.discipline.name,
            workers=total("workers"),
            drops_expired=skips if self.discipline.in_order else None,
            cancels=if_agreed({way == Cancels.RUNNING for way in plausible}),
            queue=total("queue"),
            backends=len(self.hosts),
            service=float(np.mean([thread.least for thread in threads])) if threads else self.mean,
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(length for _, length in spells),
            slow_again=self.slow_again.share,
            locks=sum(
                int(np.count_nonzero(host.locks_and_speed(cancels).lock_chance.value)) for host in self.hosts
            ),
            queue_timeout=float(service.queue_timeout) if service.queue_timeout < np.inf else None,
            rate_limit=float(service.rate_limit) if service.rate_limit < np.inf else None,
            kept_up=sum(host.sustained.answers for host in self.hosts),
        )

    def draw(self, chance: Chance) -> DrawnService:
        """Return one service to replay, with a draw for everything that this hypothesis leaves open."""
        is_limited = self.is_limited
        threads = self.threads
        limit_factor = 1.0 if is_limited else draw_unseen_limit(chance)
        limit_is_guessed = not is_limited and limit_factor < np.inf
        cancels = self._draw_cancels(chance) if limit_factor < np.inf else Cancels.NOTHING

        work = self.service_times.draw(chance, may_hang=not is_limited or bool(threads))
        work.operations["frailty"] = self.errors.class_factor
        turn = 0.0
        if threads:
            turn_range = np.mean([(thread.least, thread.most) for thread in threads], axis=0)
            turn = float(np.interp(chance.uniform("turn"), (0, 1), turn_range))
            work = work.mostly_idle(turn)
        if limit_is_guessed:
            self._free_workers_of_lost(work)
            workers = self._guess_workers(work, limit_factor)
        else:
            workers = [_draw_workers(host.backend, chance) for host in self.hosts]

        service, replicas = self._records(workers)
        replicas["scale"] = self.scales * np.exp(self.scale_error * chance.normal("service"))
        service["holds"] = not (threads or limit_is_guessed)
        service["cancels"] = cancels
        slow_again_prior = priors.SLOW_AGAIN_IN_A_QUEUE if self.discipline.limited else priors.EITHER
        service["slow_again"] = self.slow_again.draw(chance, Doubt.SLOW_AGAIN, slow_again_prior)
        service["fails_again"] = self.errors.draw_recurrence(chance)
        if self.cache:
            self.cache.configure(service, work.operations, chance)
        with_locks = any(host.locks for host in self.hosts) and chance.pick(Doubt.LOCKS, priors.LOCKS)
        if with_locks:
            service["locked_again"] = chance.pick(Doubt.LOCKED_AGAIN, priors.EITHER)

        conditions = []
        for host, fails in zip(self.hosts, self.errors.chances, strict=True):
            locks, speed = host.locks_and_speed(cancels, with_locks)
            drawn = host.thread.speed(turn) if host.thread else host.draw_speed(speed, cancels, chance)
            conditions.append(
                Conditions(self._speed_to_replay(drawn), fails=fails, loses=self.losses, locks=locks)
            )
        return DrawnService(service, replicas, tuple(conditions), work)

    def _speed_to_replay(self, speed: Steps) -> Steps:
        """Return the speeds to replay. A slow spell was measured in a deep queue, so the factor for that must
        not count in it twice."""
        slow = np.minimum(speed.value * self.deep_queue_factor, 1)
        return speed._replace(value=np.where(speed.value < 1, slow, speed.value))

    def _likeliest_records(self) -> tuple[np.ndarray, np.ndarray]:
        return self._records([host.backend.workers for host in self.hosts])

    def _records(self, workers: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the `SERVICE` record, and the `REPLICA` records with these numbers of workers."""
        replicas = REPLICA(
            len(workers),
            workers=1 if self.threads else workers,
            delay=[host.backend.delay for host in self.hosts],
        )
        service = SERVICE(
            1, replicas=len(workers), sliced=self.discipline.sliced, failure_latency=self.errors.latency
        )
        if self.admission:
            self.admission.configure(service, replicas)
        return service, replicas

    def _free_workers_of_lost(self, work: Work) -> None:
        """Change the `work` so that attempts which take far longer than any timeout hold no worker."""
        stages = work.stages
        is_lost = stages["work"] > LONGEST_HELD * max(table.horizon for table in self.service_times.tables)
        stages["idle"][is_lost] = stages["work"][is_lost]
        stages["work"][is_lost] = 0.0

    def _guess_workers(self, work: Work, factor: float) -> list[int]:
        """Return each back end's workers, for a limit that did not show. It must leave room for the work that
        went on unseen after timeouts, and for two standard deviations of that."""
        shared_table = work.stages["work"][: work.operations["plans"][0]]
        busy_unseen = self.rate * np.maximum(shared_table - self.service_times.tables[0].horizon, 0).mean()
        return [
            round(factor * host.fewest_workers + busy_unseen + 2 * busy_unseen**0.5) for host in self.hosts
        ]

    def _draw_cancels(self, chance: Chance) -> Cancels:
        if chance.stance == Stance.NEAR_LIMIT and self.may_work_on:
            return Cancels.NOTHING
        saving = {way: weight for way, weight in self.cancels.items() if way != Cancels.NOTHING}
        sides = {False: self.cancels.get(Cancels.NOTHING, 0.0), True: sum(saving.values())}
        saves = chance.pick(Doubt.DROPS, {side: weight for side, weight in sides.items() if weight})
        return chance.pick(Doubt.ABORTS, saving) if saves else Cancels.NOTHING


def _draw_workers(backend: BackendFit, chance: Chance) -> int:
    weights = {
        size: _LIKELIEST_SIZE_WEIGHT if size == backend.workers else 1 for size in backend.plausible_workers
    }
    return chance.pick(Doubt.WORKERS, weights, near_limit=min(weights))
