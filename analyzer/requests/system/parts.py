"""What a run of the engine starts from: a graph of services, of which a single hop is the smallest case.

Requests enter over *edges*, each of which has a caller's policy. An attempt asks a *service* for an
*operation*, and one of the service's *replicas* follows one of the operation's *plans*: *stages* of its own
work, each followed by calls over further edges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.system.steps import Steps
from analyzer.support.jit import record_type

NO_LIMIT = 2**30
SERVICE_POINTS = 4096
"""So many equally likely times stand for a distribution of work."""
BUDGET_SECONDS = 10.0
"""A retry budget saves up what the requests of so many seconds earn."""


class Routing(IntEnum):
    RANDOM = 0
    IN_TURN = 1
    LEAST_BUSY = 2
    TWO_CHOICES = 3
    """The less busy of two that are picked at random."""


class Cancels(IntEnum):
    """What a service does about an attempt whose caller has left."""

    NOTHING = 0
    WAITING = 1
    """It skips one that still waits for a worker."""
    RUNNING = 2
    """It also stops one in progress, with its calls."""


class RecordType:
    """A type of record, whose fields are each given as a type and a default. Calling it makes an array."""

    def __init__(self, **fields: tuple[str, Any]) -> None:
        self.dtype = record_type(**{name: kind for name, (kind, _) in fields.items()})
        self._default = np.array([tuple(value for _, value in fields.values())], self.dtype)

    def __call__(self, count: int, **columns: Any) -> np.ndarray:
        records = np.zeros(count, self.dtype)
        records.view(np.uint8).reshape(count, self.dtype.itemsize)[:] = self._default.view(np.uint8)
        for name, column in columns.items():
            records[name] = column
        return records


def joined(*records: np.ndarray) -> np.ndarray:
    """Return records of one type, end to end. They are copied as bytes, as NumPy would go field by field."""
    as_bytes = [np.ascontiguousarray(part).view(np.uint8) for part in records]
    return np.concatenate(as_bytes).view(records[0].dtype)


EDGE = RecordType(
    timeout=("f8", np.inf),
    attempts=("i8", 1),
    after_timeout=("f8", 1.0),  # The chance of a retry, while attempts are left.
    after_failure=("f8", 1.0),
    wait=("f8", 0.0),  # The longest wait before a first retry.
    growth=("f8", 2.0),  # The factor from one wait to the next.
    longest_wait=("f8", np.inf),
    jitter=("f8", 0.0),  # The share of a wait that chance may take off it.
    deadline=("f8", np.inf),  # For a call, across its attempts.
    hedge=("f8", np.inf),  # A second attempt goes out so long after the first.
    cutoff=("f8", np.inf),  # The timer of a proxy on the way, which the caller sees as a failure.
    loses=("f8", 0.0),  # The chance that an attempt never arrives.
    # Where a client shares the next six fields among its endpoints: the edge that holds them and their state.
    owner=("i8", -1),
    budget=("f8", np.inf),  # Retries earned by each call.
    most_tokens=("f8", np.inf),  # The most retries that the budget saves up.
    most_retrying=("i8", NO_LIMIT),  # Calls that may be in a retry at once.
    pool=("i8", NO_LIMIT),  # Attempts that may be out at once. Others wait, and their timers run.
    trips=("i8", NO_LIMIT),  # A circuit breaker opens after so many unanswered attempts in a row,
    rests=("f8", 0.0),  # and lets one through after so long.
    # The rest is for edges over which requests enter.
    operation=("i8", 0),
    think=("f8", np.nan),  # The mean pause between a user's requests. NaN for open demand.
    steady_think=("?", False),
    arrives=("f8", -np.inf),  # When its users begin to ask. Earlier requests are open demand.
    leaves=("f8", np.inf),  # When its users stop asking.
    first_next=("i8", 0),  # A user's next request takes the edge of one of these links, if there are any.
    nexts=("i8", 0),
)

SERVICE = RecordType(
    first_replica=("i8", 0),
    replicas=("i8", 1),
    sliced=("?", False),  # Whether all attempts share the workers, and none waits its turn.
    holds=("?", True),  # Whether an attempt keeps its worker between stages.
    inherits=("?", False),  # Whether its calls end when its caller's timer does.
    apart=("?", False),  # It serves the endpoints that take no worker, and no setting changes it.
    cancels=("i8", Cancels.NOTHING),
    routing=("i8", Routing.IN_TURN),
    heeds=("f8", 1.0),  # The chance that a balancer which can prefer the less busy does so.
    switches=("f8", 0.0),  # The chance that a retry avoids the replica of the attempt before it.
    slow_again=("f8", 0.0),  # The chance that a retry has the same plan as the attempt before it,
    fails_again=("f8", 0.0),  # that it fails because that did,
    locked_again=("f8", 1.0),  # and that it needs the same lock.
    failure_latency=("f8", 0.0),  # How long it takes to refuse an attempt.
    rate_limit=("f8", np.inf),  # Attempts a second that it lets in,
    burst=("f8", np.inf),  # after so many at once.
    queue_timeout=("f8", np.inf),  # It refuses an attempt that has waited so long for a worker.
    # A look-aside cache. A miss goes on to the workers, and fills its key if it is answered in time.
    keys=("i8", 0),
    first_key=("i8", 0),  # The engine sets this one.
    skew=("f8", 1.0),  # A request's key is a uniform number to this power, as a share of the keys.
    ttl=("f8", 0.0),
    lookups=("f8", 0.0),  # How many there were in the ttl before the run. They leave the cache warm.
    flushed=("f8", -np.inf),  # When it loses all its keys.
    hit_latency=("f8", 0.0),
)

REPLICA = RecordType(
    workers=("i8", NO_LIMIT),
    queue=("i8", NO_LIMIT),  # How many may wait before it rejects more.
    delay=("f8", 0.0),  # The time on the network, which uses no worker.
    scale=("f8", 1.0),  # A factor on all work.
    retried=("f8", 1.0),  # A factor on the chance that an attempt which it leaves unanswered is retried.
)

OPERATION = RecordType(
    service=("i8", 0),
    first_plan=("i8", 0),
    plans=("i8", 1),
    scale=("f8", 1.0),  # A factor on its work.
    frailty=("f8", 1.0),  # A factor on its replica's chance of failure.
    cached=("?", False),  # Whether it looks in its service's cache first.
    fails=("f8", 0.0),  # Chances of its own, whatever its replica does: to be refused,
    loses=("f8", 0.0),  # or else to get no answer.
)

STAGE = RecordType(
    work=("f8", 0.0),  # Seconds, at the usual speed.
    idle=("f8", 0.0),  # Then it waits so long, and meanwhile makes its calls, in parallel.
    first_link=("i4", 0),
    links=("i2", 0),
    last=("?", True),
    fails=("?", False),  # Whether the plan ends here in an error of its own.
)

LINK = RecordType(edge=("i4", 0), operation=("i4", 0), optional=("?", False))


class Work(NamedTuple):
    """What the services do when they are asked."""

    operations: np.ndarray
    plans: np.ndarray
    """The first stage of each, as int64. An operation's plans are equally likely."""
    stages: np.ndarray
    links: np.ndarray

    @staticmethod
    def plain(times: Sequence[np.ndarray]) -> "Work":
        """Return an operation for each distribution of times. None makes a call."""
        sizes = np.array(list(map(len, times)))
        operations = OPERATION(len(sizes), first_plan=sizes.cumsum() - sizes, plans=sizes)
        return Work(
            operations, np.arange(sizes.sum()), STAGE(sizes.sum(), work=np.concatenate(times)), LINK(0)
        )

    def replaced(self, parts: Sequence[tuple[np.ndarray, int, "Work"]]) -> "Work":
        """Return this with plain work for some operations. Each part is their numbers, service and work."""
        operations = self.operations.copy()
        plans = [self.plans]
        stages = [self.stages]
        for numbers, service, work in parts:
            operations[numbers] = work.operations
            operations["first_plan"][numbers] += sum(map(len, plans))
            operations["service"][numbers] = service
            plans.append(work.plans + sum(map(len, stages)))
            stages.append(work.stages)
        return Work(operations, np.concatenate(plans), joined(*stages), self.links)

    def mostly_idle(self, turn: float) -> "Work":
        """Return this plain work with `turn` seconds of a worker for each plan. The rest is a wait."""
        operations = self.operations.copy()
        times = self.stages["work"]
        idle = Work.plain(
            [times[operation.first_plan :][: operation.plans] * operation.scale for operation in operations]
        )
        idle.stages["idle"] = np.maximum(idle.stages["work"] - turn, 0)
        idle.stages["work"] = turn
        operations["first_plan"] = idle.operations["first_plan"]
        operations["scale"] = 1.0
        return idle._replace(operations=operations)


class Conditions(NamedTuple):
    """What happens to a replica over time, whatever its callers do."""

    speed: Steps = Steps.constant(1.0)
    """As a share of its usual speed."""
    fails: Steps = Steps.constant(0.0)
    """The chance that an attempt is refused."""
    loses: Steps = Steps.constant(0.0)
    """The chance that it never arrives."""
    locks: Steps = Steps.constant(0.0)
    """The chance that it needs a lock which another holds. It then keeps its worker until this step ends."""
    absent: Steps = Steps.constant(0.0)
    """1 while its balancer sends it nothing, as before it is started or while it is drained."""


@dataclass(frozen=True)
class System:
    """All that one run simulates. Its times count from the first request."""

    duration: float
    first_start: np.ndarray
    """The start of each request of open demand, and of each user's first request, in order."""
    first_edge: np.ndarray
    edges: np.ndarray
    services: np.ndarray
    replicas: np.ndarray
    conditions: tuple[Conditions, ...]
    """For each replica. Those of a service stand together, in the order of the services."""
    work: Work
    shares: np.ndarray | None = None
    """For random routing, if it is uneven: for each edge, the running sum of the replicas' shares."""

    @property
    def limited(self) -> np.ndarray:
        """Which replicas can fall behind."""
        return np.asarray(self.replicas["workers"] < NO_LIMIT)


def warm_keys(keys: int, skew: float, lookups: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's share of the requests, and its chance to be cached at so many lookups in a ttl."""
    shares = np.diff(np.linspace(0, 1, keys + 1) ** (1 / skew))
    return shares, lookups * shares / (1 + lookups * shares)


def budget_capacity(budget: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Return how many retries each budget can save up, at `rate` calls a second."""
    return np.where(budget > 0, np.maximum(budget * np.maximum(rate, 1e-9) * BUDGET_SECONDS, 1.0), 0.0)
