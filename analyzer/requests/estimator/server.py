"""The input to the fit of a server: the attempts that reached it, and what is stated or assumed about
them."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, in_flight, indices_by_key
from analyzer.requests.estimator.disciplines.cache import Cache
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.estimator.sampled import BusyWorkers
from analyzer.requests.estimator.service_times import relative_sizes
from analyzer.requests.system.parts import Cancels


class Stated(NamedTuple):
    """What flags, metadata or spans say about each back end."""

    workers: int | None = None
    drops_expired: bool | None = None
    queue: int | None = None
    cancels: Cancels | None = None
    """Spans tell skipping from aborting, which `drops_expired` does not."""
    in_order: bool = False
    """Whether spans show attempts waiting their turn for a worker."""
    seen_busy: BusyWorkers | None = None
    """An estimate of the workers from a sample of spans."""


class ServerLog(NamedTuple):
    """The attempts that reached a live back end, and what is assumed about them."""

    log: Log
    backend: np.ndarray
    request_class: np.ndarray
    classes: int
    stated: Stated
    tick: float
    """The resolution of the log's clock."""
    sampled: bool = False
    blurred: bool = False
    """Whether the starts are too coarse to show who waited for whom."""
    lost: np.ndarray | None = None
    """Which attempts are assumed never to have arrived."""
    cache: Cache | None = None
    leave_at_once: bool = False
    """Whether an attempt is assumed to leave the server when it times out."""

    @property
    def backends(self) -> int:
        return int(self.backend.max()) + 1

    @property
    def served(self) -> np.ndarray:
        """Which attempts asked for a worker."""
        served = ~self.log.failed if self.lost is None else ~self.log.failed & ~self.lost
        return served if self.cache is None else served & ~self.cache.hit

    @property
    def censored(self) -> np.ndarray:
        """Which attempts asked for a worker, and show no reply."""
        return np.asarray(self.served & np.isnan(self.log.reply))

    def rows_by_backend(self) -> list[np.ndarray]:
        """Return for each back end the rows of the attempts that it served."""
        return indices_by_key(np.where(self.served, self.backend, -1), self.backends)

    def visits(self) -> list[Visits]:
        """Return each back end's visits."""
        log = self.log
        no_reply = np.isnan(log.reply)
        end = np.where(no_reply, log.end, log.reply)
        visits = Visits(
            start=log.start,
            end=end,
            censored=no_reply,
            first=log.number == 0,
            size=self._class_sizes()[self.request_class],
            released=end if self.leave_at_once else np.full(log.count, np.nan),
        )
        return [visits.take(rows) for rows in self.rows_by_backend()]

    def _class_sizes(self) -> np.ndarray:
        """Return each class's work relative to that of all, from the answers at the lowest concurrency."""
        log = self.log
        answered = log.answered & self.served
        concurrency = in_flight(log.start, log.end, log.start)
        quiet = answered & (concurrency <= np.median(concurrency[answered]))
        never_quiet = np.bincount(self.request_class[quiet], minlength=self.classes) == 0
        used = quiet | (answered & never_quiet[self.request_class])
        return relative_sizes(log.latency[used], self.request_class[used], self.classes)
