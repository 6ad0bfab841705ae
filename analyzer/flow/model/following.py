"""Runs the extended flow model, and reads what it found."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.extended import DONE, TOO_MANY, follow
from analyzer.flow.model.path import Changes
from analyzer.flow.model.streams import Books, Happening, Task, prepare
from analyzer.flow.model.system import System, TooManyEventsError
from analyzer.support import limits

_FIRST_ROOM = 2**13


class Followed(NamedTuple):
    books: Books
    """Without the time before the first edge, but for `ends`, which starts with that edge."""
    log: np.ndarray
    mismatch: float

    def of_kind(self, *kinds: Happening) -> np.ndarray:
        return self.log[np.isin(self.log["kind"], kinds)]

    def changes(self) -> Changes:
        turns = self.of_kind(Happening.TIMEOUT_START, Happening.TIMEOUT_END)
        time, node, kind = turns["time"].real.copy(), turns["node"].copy(), turns["kind"].copy()
        return Changes.of_crossings(time, node, kind)


def follow_system(system: System, task: Task) -> Followed:
    streams = len(system.start_rate) + int(system.resends.sum())
    # Each event looks at every stream, so with many of them fewer events are allowed.
    most = min(limits.FLUID_EVENTS, 16 * limits.FLUID_EVENTS // streams)
    room = _FIRST_ROOM + 2 * streams + (0 if task.observed is None else 4 * len(task.observed.time))
    while True:
        run = prepare(system, task, room)
        outcome = follow(run, most)
        if outcome == DONE:
            sent, late, periods, ends = run.books
            link = run.link[0]
            return Followed(
                Books(sent[1:], late[1:], periods[1:], ends), run.log[: link["logged"]], link["mismatch"]
            )
        if outcome == TOO_MANY or room > most // 8:
            raise TooManyEventsError(f"the run has more events than the limit of {most:,}")
        room *= 4
