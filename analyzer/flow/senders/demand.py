"""The demand of nodes with no window: the messages that arrived, and those that an answer brought about."""

import numpy as np

from analyzer.flow.model.senders import NO_KIND, Control, MessageArrivals
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.flow.senders.timers import TimerFit

_PAIRS = 30
"""A follower's delay is read from the first few, before any that never came can put them out of step."""
_OVERDUE = 2
"""A message that waited for so many timeouts should have been sent again, whatever the random factor."""


def read_demand(log: MessageLog, timers: TimerFit, kinds: np.ndarray) -> tuple[MessageArrivals, np.ndarray]:
    """Return the arrivals, and the `kinds` of message with what the log shows of each."""
    attempts = log.attempts
    kinds = kinds.copy()
    new = (log.previous == NONE) & (timers.senders["control"] == Control.NONE)[attempts.node]
    waited = np.fmin(attempts.acked, attempts.sent[-1]) - attempts.sent
    overdue = log.fired | (waited > _OVERDUE * timers.timeout[attempts.node])
    arrives = new.copy()
    follows_none = kinds["follows"] == NO_KIND
    for number, kind in enumerate(kinds):
        of_kind = new & (attempts.endpoint == number)
        kind["size"] = attempts.size[of_kind].mean() if of_kind.any() else 0.0
        kind["untimed"] = 1 - log.fired[of_kind & overdue].mean() if (of_kind & overdue).any() else 0.0
        answers = np.sort(
            log.answered[new & (attempts.endpoint == kind["follows"]) & (log.answered < np.inf)]
        )
        pairs = min(len(answers), int(of_kind.sum()), _PAIRS)
        # Only kinds that arrive may bring others about, so that no chain of them is endless.
        if kind["follows"] == NO_KIND or not follows_none[kind["follows"]] or not pairs:
            kind["follows"] = NO_KIND
            continue
        kind["delay"] = max(np.median(attempts.sent[of_kind][:pairs] - answers[:pairs]), 0.0)
        kind["share"] = of_kind.sum() / max(np.count_nonzero(answers + kind["delay"] <= attempts.sent[-1]), 1)
        arrives &= ~of_kind
    node = attempts.node.astype(np.int64)
    kind = attempts.endpoint.astype(np.int64)
    return MessageArrivals(
        attempts.sent[arrives], node[arrives], attempts.size[arrives], kind[arrives]
    ), kinds
