"""One hypothesis of a server: what it is like if it has one discipline. Replays draw services from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.estimator import priors
from analyzer.requests.estimator.backend import Backend, last_silence
from analyzer.requests.estimator.capacity import SPARE, KeptUp, draw_unseen_limit
from analyzer.requests.estimator.chance import Chance, Doubt, Stance
from analyzer.requests.estimator.dead_work import DeadWork
from analyzer.requests.estimator.disciplines.admission import Admission
from analyzer.requests.estimator.disciplines.cache import Cache
from analyzer.requests.estimator.disciplines.discipline import Discipline, Visits
from analyzer.requests.estimator.disciplines.single_thread import SingleThread
from analyzer.requests.estimator.failures import Errors
from analyzer.requests.estimator.service import LONGEST_HELD, Recurrence, ServiceTimeTables
from analyzer.requests.estimator.silences import Silence, with_silences
from analyzer.requests.estimator.speed import Speed, count_spells
from analyzer.requests.system.parts import NO_LIMIT, REPLICA, SERVICE, Cancels, Conditions, Work
from analyzer.requests.system.steps import NEVER, Steps
from analyzer.results.requests import Server


class Host(NamedTuple):
    """One back end, with all that was fitted to it."""

    backend: Backend
    visits: Visits
    places: np.ndarray
    """Of its visits among the server's attempts."""
    dead_work: DeadWork
    locks: dict[Cancels, tuple[Steps, Speed]]
    """If it has any: the chance to need one, and the speed that goes with that."""
    thread: SingleThread | None
    silences: list[Silence]
    kept_up: KeptUp
    fewest_workers: int
    """That the log allows, if it shows no limit."""

    def trouble(self, cancels: Cancels, locked: bool = True) -> tuple[Steps, Speed]:
        plain = Steps.constant(0.0), self.dead_work.speeds[cancels]
        return self.locks.get(cancels, plain) if locked else plain

    def speed(self, speed: Speed, cancels: Cancels, chance: Chance, turn: float) -> Steps:
        if self.thread:
            return self.thread.speed(turn)
        abrupt = speed.abrupt.value.min() == 0 and chance.pick(Doubt.PAUSE, {True: 1, False: 1})
        skipped = chance.uniform("skipped") * (cancels == Cancels.WAITING)
        steps = with_silences(speed.abrupt if abrupt else speed.between(skipped), self.silences, chance)
        if self.backend.workers < NO_LIMIT and (silence := last_silence(self.visits)):
            if not chance.pick(Doubt.LINGERS, priors.LAST_PAUSE, "any", harsh=False):
                return steps.with_value(silence[0], NEVER / 2, 1.0)
            since, timeout = silence[0] + silence[1] * (1 + bool(abrupt)), silence[1]
            # One that lasted to the end would be an outage, for which no setting is any help.
            length = min(
                chance.pick(Doubt.LINGERS, priors.LINGERS) * timeout, (self.visits.start[-1] - since) / 2
            )
            if length > 0:
                slow = float(np.interp(chance.uniform("lingering speed"), (0, 1), priors.LINGERING_SPEED))
                steps = steps.with_value(since, since + length, slow)
        return steps


class DrawnService(NamedTuple):
    """One service's parts of a `System`."""

    services: np.ndarray
    replicas: np.ndarray
    conditions: tuple[Conditions, ...]
    work: Work


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    discipline: Discipline
    hosts: tuple[Host, ...]
    cancels: dict[Cancels, float]
    """The belief in each way to treat attempts whose clients have left."""
    may_work_on: bool
    """False if the server surely saves the work of those: it was stated, or the log shows it repeatedly."""
    rate: float
    """Attempts a second at a back end."""
    mean: float
    """Seconds of work for one."""
    scales: np.ndarray
    crowded_factor: float
    """The part of the `scales` that says how service times differ in a deep queue."""
    scale_error: float
    crowding: float
    """The rank correlation of service times with the attempts in flight, which the model takes to be 0."""
    services: ServiceTimeTables
    slow_again: Recurrence
    admission: Admission | None
    errors: Errors
    losses: Steps
    loses_stragglers: bool
    """Whether attempts that timed out while those around them were answered never reached a worker."""
    cache: Cache | None

    @property
    def threads(self) -> list[SingleThread]:
        return [host.thread for host in self.hosts if host.thread]

    @property
    def is_limited(self) -> bool:
        """Whether the log shows a limit on its workers."""
        return bool(
            self._configured([host.backend.workers for host in self.hosts])[1]["workers"].min() < NO_LIMIT
        )

    @property
    def has_room(self) -> bool:
        """Whether its workers could do clearly more than they were seen to keep up."""
        return all(host.backend.workers >= SPARE * host.kept_up.workers for host in self.hosts)

    def likeliest_cancels(self, standing: set[Cancels]) -> Cancels:
        return max(standing & self.cancels.keys() or self.cancels, key=self.cancels.__getitem__)

    def summary(self, standing: set[Cancels]) -> Server:
        """`standing` are the ways to treat dead work that replays have left."""
        likeliest, threads = self.likeliest_cancels(standing), self.threads
        spells = [
            count_spells(
                host.thread.speed(host.thread.least) if host.thread else host.trouble(likeliest)[1].even
            )
            for host in self.hosts
        ]
        (service,), replicas = self._configured([host.backend.workers for host in self.hosts])

        def total(name: str) -> int | None:
            return int(replicas[name].sum()) if replicas[name].max() < NO_LIMIT else None

        def agreed(answers: set[bool]) -> bool | None:
            return answers.pop() if len(answers) == 1 and self.discipline.limited else None

        skips = agreed({cancels != Cancels.NOTHING for cancels in standing})
        return Server(
            kind="single_thread" if threads else self.discipline.name,
            workers=total("workers"),
            drops_expired=skips if self.discipline.in_order else None,
            cancels=agreed({cancels == Cancels.RUNNING for cancels in standing}),
            queue=total("queue"),
            backends=len(self.hosts),
            service=float(np.mean([thread.least for thread in threads])) if threads else self.mean,
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(length for _, length in spells),
            slow_again=self.slow_again.share,
            locks=sum(int(np.count_nonzero(host.trouble(likeliest)[0].value)) for host in self.hosts),
            queue_timeout=float(service.queue_timeout) if service.queue_timeout < np.inf else None,
            rate_limit=float(service.rate_limit) if service.rate_limit < np.inf else None,
            kept_up=sum(host.kept_up.answers for host in self.hosts),
        )

    def draw(self, chance: Chance) -> DrawnService:
        factor = 1.0 if self.is_limited else draw_unseen_limit(chance)
        guessed = not self.is_limited and factor < np.inf
        cancels = self._draw_cancels(chance) if factor < np.inf else Cancels.NOTHING
        work = self.services.draw(chance, may_hang=not self.is_limited or bool(self.threads))
        work.operations["frailty"] = self.errors.frailty
        turn = 0.0
        if self.threads:
            ends = np.mean([(thread.least, thread.most) for thread in self.threads], axis=0)
            work = work.mostly_idle(turn := float(np.interp(chance.uniform("turn"), (0, 1), ends)))
        if guessed:
            workers = self._guess_workers(work, factor)
        else:
            workers = [self._draw_workers(host.backend, chance) for host in self.hosts]
        service, replicas = self._configured(workers)
        replicas["scale"] = self.scales * np.exp(self.scale_error * chance.normal("service"))
        slow_again = priors.SLOW_AGAIN_IN_A_QUEUE if self.discipline.limited else priors.EITHER
        service["holds"], service["cancels"] = not (self.threads or guessed), cancels
        service["slow_again"] = self.slow_again.draw(chance, Doubt.SLOW_AGAIN, slow_again)
        service["fails_again"] = self.errors.draw_again(chance)
        if self.cache:
            self.cache.configure(service, work.operations, chance)
        locked = any(host.locks for host in self.hosts) and chance.pick(Doubt.LOCKS, priors.LOCKS)
        if locked:
            service["locked_again"] = chance.pick(Doubt.LOCKED_AGAIN, priors.EITHER)
        conditions = tuple(
            Conditions(self._spells(host.speed(speed, cancels, chance, turn)), fails, self.losses, locks)
            for host, fails in zip(self.hosts, self.errors.chances, strict=True)
            for locks, speed in [host.trouble(cancels, locked)]
        )
        return DrawnService(service, replicas, conditions, work)

    def _spells(self, speed: Steps) -> Steps:
        """Return the speeds to replay. A slow spell was measured in a deep queue, so the factor for that must
        not count in it twice."""
        slow = np.minimum(speed.value * self.crowded_factor, 1)
        return speed._replace(value=np.where(speed.value < 1, slow, speed.value))

    def _configured(self, workers: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The `SERVICE` record and the `REPLICA` records, with so many workers each."""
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

    @staticmethod
    def _draw_workers(backend: Backend, chance: Chance) -> int:
        sizes = {size: 1 + 2 * (size == backend.workers) for size in backend.plausible_workers}
        return chance.pick(Doubt.WORKERS, sizes, harsh=min(sizes))

    def _guess_workers(self, work: Work, factor: float) -> list[int]:
        """A limit that did not show leaves room for the work that went on unseen, after its timeout. Attempts
        that would take far longer were lost, and hold no worker: this changes their stages."""
        stages = work.stages
        lost = stages["work"] > LONGEST_HELD * max(times.edge for times in self.services.tables)
        stages["idle"][lost], stages["work"][lost] = stages["work"][lost], 0.0
        shared = self.services.tables[0]
        unseen = (
            self.rate * np.maximum(work.stages["work"][: work.operations["plans"][0]] - shared.edge, 0).mean()
        )
        return [round(factor * host.fewest_workers + unseen + 2 * unseen**0.5) for host in self.hosts]

    def _draw_cancels(self, chance: Chance) -> Cancels:
        if chance.stance == Stance.NEAR_LIMIT and self.may_work_on:
            return Cancels.NOTHING
        saving = {cancels: weight for cancels, weight in self.cancels.items() if cancels != Cancels.NOTHING}
        sides = {False: self.cancels.get(Cancels.NOTHING, 0.0), True: sum(saving.values())}
        saves = chance.pick(Doubt.DROPS, {side: weight for side, weight in sides.items() if weight})
        return chance.pick(Doubt.ABORTS, saving) if saves else Cancels.NOTHING
