"""All that one run of the simulator starts from."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from analyzer.support.jit import record_type

NO_LIMIT = 2**30
NEVER = 1e12
"""Seconds. It stands for infinity where that would be subtracted from itself."""
SERVICE_POINTS = 4096

CLIENT = record_type(
    timeout="f8",
    attempts="i8",
    after_timeout="f8",  # The chance of a retry, while attempts are left.
    after_failure="f8",
    wait="f8",  # The longest before a first retry.
    growth="f8",
    longest_wait="f8",
    jitter="f8",  # The share of a wait that chance may take off it.
    budget="f8",  # Retries earned by each request. Infinite if there is no budget.
    most_tokens="f8",
    tokens="f8",
    think="f8",  # The mean pause between a user's requests. NaN for open demand.
    steady_think="?",
    leaves="f8",  # When its users stop asking.
    service="i8",  # Its row of the service times.
)

BACKEND = record_type(
    workers="i8",
    queue="i8",
    drops_expired="?",
    delay="f8",  # The part of a latency that uses no worker.
    scale="f8",  # A factor on the service times.
    # The rest is the state of a run.
    first_knot="i8",
    knots="i8",
    in_flight="i8",
    busy="i8",
    head="i8",
    tail="i8",
    clock="f8",
    attained="f8",
    due="f8",  # When it will next finish an attempt whose end was not known on arrival.
)


class Routing(IntEnum):
    RANDOM = 0
    IN_TURN = 1
    LEAST_BUSY = 2


class Steps(NamedTuple):
    """A function of time that has `value[i]` from `time[i]` on."""

    time: np.ndarray
    value: np.ndarray

    @staticmethod
    def constant(value: float) -> "Steps":
        return Steps(np.zeros(1), np.full(1, float(value)))

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.value[np.maximum(self.time.searchsorted(times, "right") - 1, 0)]

    def knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Its times, and its integral up to each. The last lies beyond any run."""
        time = np.r_[self.time, NEVER]
        return time, np.r_[0.0, np.cumsum(self.value * np.diff(time))]

    def integral(self, times: np.ndarray) -> np.ndarray:
        place = np.maximum(self.time.searchsorted(times, "right") - 1, 0)
        return self.knots()[1][place] + self.value[place] * (times - self.time[place])

    def with_value(self, start: float, end: float, value: float) -> "Steps":
        before, after = self.time < start, self.time > end
        return Steps(
            np.r_[self.time[before], start, end, self.time[after]],
            np.r_[self.value[before], value, self.at(np.array([end])), self.value[after]],
        )


class Failures(NamedTuple):
    """Errors that no full queue explains."""

    chance: Steps
    again: float = 0.0
    """The chance that a retry fails because the attempt before it did."""
    latency: float = 0.0


class Routes(NamedTuple):
    routing: Routing
    shares: np.ndarray
    """For each client, the running sum of the back ends' shares."""
    switches: float = 0.0
    """The chance that a retry avoids the back end of the attempt before it."""


@dataclass(frozen=True)
class System:
    """Times count from the first request."""

    duration: float
    first_start: np.ndarray
    """Of each request of open demand, and of each user's first, in order."""
    first_client: np.ndarray
    clients: np.ndarray
    loop: Any
    """The simulator's loop for this kind of server."""
    backends: np.ndarray
    speeds: tuple[Steps, ...]
    """Each back end's, as a share of its usual speed."""
    services: np.ndarray
    """Rows of `SERVICE_POINTS` equally likely service times."""
    slow_again: float
    """The chance that a retry needs the same service time as the attempt before it."""
    failures: Failures
    losses: Steps
    """The chance that an attempt never reaches the server."""
    routes: Routes
