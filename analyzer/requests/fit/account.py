"""One account of a server: what it is like if it is of one kind. Services to replay are drawn from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.fit import priors
from analyzer.requests.fit.backend import Backend, last_silence
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.dead_work import Accounts
from analyzer.requests.fit.failures import Errors
from analyzer.requests.fit.kinds.kind import Kind, Visits
from analyzer.requests.fit.service import Again, Services
from analyzer.requests.fit.silences import Silence, with_silences
from analyzer.requests.fit.single_thread import SingleThread
from analyzer.requests.fit.speed import Speed, count_spells
from analyzer.requests.system.parts import (
    NO_LIMIT,
    REPLICA,
    SERVICE,
    SERVICE_POINTS,
    Cancels,
    Conditions,
    Work,
)
from analyzer.requests.system.steps import Steps
from analyzer.results.requests import Server


class Host(NamedTuple):
    backend: Backend
    visits: Visits
    accounts: Accounts
    locks: dict[Cancels, tuple[Steps, Speed]]
    """If it has any: the chance to need one, and the speed that goes with that."""
    thread: SingleThread | None
    silences: list[Silence]
    peak: int
    """The most attempts that it was seen to hold."""
    bound: int | None = None
    """The most that it can hold."""

    def within(self, workers: int) -> int:
        return 1 if self.thread else workers if self.bound is None else max(min(workers, self.bound), 1)

    def trouble(self, cancels: Cancels, locked: bool = True) -> tuple[Steps, Speed]:
        plain = Steps.constant(0.0), self.accounts.speeds[cancels]
        return self.locks.get(cancels, plain) if locked else plain

    def speed(self, speed: Speed, cancels: Cancels, chance: Chance, turn: float) -> Steps:
        if self.thread:
            return self.thread.speed(turn)
        abrupt = speed.abrupt.value.min() == 0 and chance.pick(Doubt.PAUSE, {True: 1, False: 1})
        skipped = chance.uniform("skipped") * (cancels == Cancels.WAITING)
        steps = with_silences(speed.abrupt if abrupt else speed.between(skipped), self.silences, chance)
        if self.backend.workers < NO_LIMIT and (silence := last_silence(self.visits)):
            since, timeout = silence[0] + silence[1] * (1 + bool(abrupt)), silence[1]
            # One that lasted to the end would be an outage, for which no setting is any help.
            length = min(
                chance.pick(Doubt.LINGERS, priors.LINGERS) * timeout, (self.visits.start[-1] - since) / 2
            )
            if length > 0:
                slow = float(np.interp(chance.uniform("lingering speed"), (0, 1), priors.LINGERING_SPEED))
                steps = steps.with_value(since, since + length, slow)
        return steps


class Drawn(NamedTuple):
    """The server's parts of a `System`."""

    services: np.ndarray
    replicas: np.ndarray
    conditions: tuple[Conditions, ...]
    work: Work


@dataclass(frozen=True)
class Account:
    kind: Kind
    hosts: tuple[Host, ...]
    cancels: dict[Cancels, float]
    """The belief in each way to treat attempts whose clients have left."""
    rate: float
    """Attempts a second at a back end."""
    mean: float
    """Seconds of work for one."""
    scales: np.ndarray
    scale_error: float
    crowding: float
    """The rank correlation of service times with the attempts in flight, which the model takes to be 0."""
    services: Services
    slow_again: Again
    rejected: np.ndarray
    """Which attempts a full queue refused."""
    errors: Errors
    losses: Steps

    @property
    def threads(self) -> list[SingleThread]:
        return [one.thread for one in self.hosts if one.thread]

    def summary(self, cancels: set[Cancels]) -> Server:
        """`cancels` are those that stand."""
        likeliest = max(cancels & self.cancels.keys() or self.cancels, key=lambda one: self.cancels[one])
        spells = [
            count_spells(one.thread.speed(one.thread.least) if one.thread else one.trouble(likeliest)[1].even)
            for one in self.hosts
        ]
        workers = [one.within(one.backend.workers) for one in self.hosts]
        queues = [
            one.bound - size for one, size in zip(self.hosts, workers, strict=True) if one.bound is not None
        ]

        def agreed(answers: set[bool]) -> bool | None:
            return answers.pop() if len(answers) == 1 and self.kind.limited else None

        return Server(
            kind="single_thread" if self.threads else self.kind.name,
            workers=sum(workers) if max(workers) < NO_LIMIT else None,
            drops_expired=agreed({one != Cancels.NOTHING for one in cancels}) if self.kind.in_order else None,
            cancels=agreed({one == Cancels.RUNNING for one in cancels}),
            queue=sum(queues) if queues else None,
            backends=len(self.hosts),
            service=float(np.mean([one.least for one in self.threads])) if self.threads else self.mean,
            slow_spells=sum(count for count, _ in spells),
            slow_seconds=sum(length for _, length in spells),
            slow_again=self.slow_again.share,
            locks=sum(int(np.count_nonzero(one.trouble(likeliest)[0].value)) for one in self.hosts),
        )

    def draw(self, chance: Chance) -> Drawn:
        cancels = self._draw_cancels(chance)
        unlimited = not (self.kind.limited or self.threads) and all(one.bound is None for one in self.hosts)
        capped = unlimited and chance.pick(
            Doubt.WORKERS, {False: 1 - priors.UNSEEN_LIMIT, True: priors.UNSEEN_LIMIT}
        )
        work, turn = (
            self.services.draw(chance, may_hang=(unlimited and not capped) or bool(self.threads)),
            0.0,
        )
        work.operations["frailty"] = self.errors.frailty
        if self.threads:
            ends = np.mean([one[:2] for one in self.threads], axis=0)
            work = work.mostly_idle(turn := float(np.interp(chance.uniform("turn"), (0, 1), ends)))
        # A limit is above what was seen, with the work that went on unseen after its timeout.
        late = np.maximum(work.stages["work"][:SERVICE_POINTS] - self.services.tables[0].edge, 0)
        unseen, replicas = self.rate * late.mean(), REPLICA(len(self.hosts))
        for replica, host in zip(replicas, self.hosts, strict=True):
            one = host.backend
            size = chance.pick(
                Doubt.WORKERS, {size: 1 + 2 * (size == one.workers) for size in one.plausible_workers}
            )
            replica.workers = host.peak + 2 + round(unseen + 2 * unseen**0.5) if capped else host.within(size)
            replica.queue, replica.delay = (
                NO_LIMIT if host.bound is None else host.bound - replica.workers,
                one.delay,
            )
        replicas["scale"] = self.scales * np.exp(self.scale_error * chance.normal("service"))
        slow_again = priors.SLOW_AGAIN_IN_A_QUEUE if self.kind.limited else priors.EITHER
        service = SERVICE(
            1,
            replicas=len(replicas),
            sliced=self.kind.name == "sliced",
            holds=not self.threads,
            cancels=cancels,
            slow_again=self.slow_again.draw(chance, Doubt.SLOW_AGAIN, slow_again),
            fails_again=self.errors.draw_again(chance),
            failure_latency=self.errors.latency,
        )
        locked = any(one.locks for one in self.hosts) and chance.pick(Doubt.LOCKS, priors.LOCKS)
        if locked:
            service["locked_again"] = chance.pick(Doubt.LOCKED_AGAIN, priors.EITHER)
        conditions = tuple(
            Conditions(host.speed(speed, cancels, chance, turn), fails, self.losses, locks)
            for host, fails in zip(self.hosts, self.errors.chances, strict=True)
            for locks, speed in [host.trouble(cancels, locked)]
        )
        return Drawn(service, replicas, conditions, work)

    def _draw_cancels(self, chance: Chance) -> Cancels:
        saving = {one: weight for one, weight in self.cancels.items() if one != Cancels.NOTHING}
        sides = {False: self.cancels.get(Cancels.NOTHING, 0.0), True: sum(saving.values())}
        saves = chance.pick(Doubt.DROPS, {side: weight for side, weight in sides.items() if weight})
        return chance.pick(Doubt.ABORTS, saving) if saves else Cancels.NOTHING
