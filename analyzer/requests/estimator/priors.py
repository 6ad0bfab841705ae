"""What is believed where a log is silent. Each table gives the weights with which replays take its
options."""

import numpy as np

from analyzer.requests.system.steps import NEVER

WORKS_ON = 0.85
"""Most servers do not know that a client has left, and so do its work."""
ABORTS = 0.5
"""Of those that know, some look only as they take an attempt from the queue, and some are told at any
time."""
UNSEEN_LIMIT = {np.inf: 5.0, 1.0: 1.0, 1.5: 1.0, 2.5: 1.0}
"""The workers of a server that showed no limit, as a factor on the fewest that the log allows."""
SLOWS_WITH_LOAD = {0.0: 6, 0.5: 1, 1.0: 1}
"""Its service times may also grow, as this power of the load."""
QUEUE_WITHOUT_EVIDENCE = 0.3
"""The odds of a queue that fits the latencies better, where nothing else speaks for it."""
OVERLOAD_OVER_OUTAGE = 3.0
"""The odds that a long run of timeouts was the server falling behind, and not the server being away."""
HINTED_CACHE = 0.4
"""Quick answers beside slow ones are more often two kinds of request than a cache's hits and misses."""
KEY_SKEW = {1.0: 1, 1.7: 1, 2.5: 1}
"""From keys that are all as popular, to Zipf's law with an exponent of 0.6."""
DRIFT = 0.03
"""The standard deviation of a real server's speed from one run to the next."""
DRIFT_UNSEEN = 0.12
"""On top of that, if all attempts went unanswered and so hid what the server did. It goes with the square of
their share, since the answers around a few still show it."""
SAMPLED_SPEED = 0.1
"""The relative error of the speed that a sample shows, since a hundred requests or so stand for its few bad
seconds. Replays discard the speeds that do not give back the log."""
LAST_PAUSE = {True: 2, False: 1}
"""A log that ends with no answers may hide a pause that began it. Or the load alone did."""
LINGERS = {0.0: 3, 2.0: 3, 4.0: 2, 8.0: 1}
"""In timeouts. A log that ends with no answers hides for how long its server stayed slow."""
LINGERING_SPEED = (0.25, 0.5)

TIMEOUT_OVER_LONGEST = {1.1: 3, 1.5: 3, 2.5: 2, 5.0: 1, 15.0: 1}
"""A timeout that never fired lies above the longest answer, and most are set near it."""
TIMEOUT_BETWEEN_SERVICES = {1.5: 1.0, 3.0: 2.0, 10.0: 3.0, 100.0: 3.0}
"""In its place on the edges of a graph, where most are a library's default, far above any answer."""
OPTIONAL = 0.15
"""The chance that a caller can do without a call which it never lost."""
CUT_OFF_WORK = {0.15: 1.0, 0.5: 1.0, 2.0: 1.0}
"""How much longer than its span shows aborted work would have run, if nothing that long was ever finished."""
SHARED_TIMEOUT = 0.75
"""Clients of one log are often set up alike."""
MORE_ATTEMPTS = {0: 4, 1: 4, 2: 2}
MORE_ATTEMPTS_IF_NO_RETRY = {0: 2.5, 1: 3.5, 2: 4}
"""Than were seen. Libraries mostly allow one to four in all."""
WAIT_OVER_TIMEOUT = {0.0: 3, 0.25: 4, 1.0: 3}
"""Proxies retry at once, and libraries wait a part of the timeout."""
JITTER = {1.0: 5, 0.5: 2, 0.0: 3}
GROWTH = {2.0: 8, 1.0: 2}
LONGEST_OVER_FIRST_WAIT = {4.0: 2, 10.0: 5, 100.0: 3}
"""The usual back-off doubles, with full jitter, up to a cap."""

TAIL = {0.0: 3, 0.4: 3, 1.0: 5, 2.5: 3, NEVER: 2}
"""A factor on how late the attempts that timed out were, by the trend before the timeout. They may also have
been about to be answered, or lost."""
SLOW_AGAIN_IN_A_QUEUE = {0.0: 3, 1.0: 1}
"""Where attempts queue, most slowness is the moment's and not the request's."""
RECOVERY = dict.fromkeys((0.1, 0.3, 0.5, 0.7, 0.9), 1)
"""A slow spell that ended while no attempt was sent may have ended at any share of that time."""
ALIKE_SPELLS = 0.5
"""A server's spells often have one cause, and then all end at about the same share."""
LOCKS = {True: 3, False: 1}
"""A lock also slows those that do not need it, as its waiters pile up and are cancelled. So some replays take
its trouble for a slow spell of all."""
EITHER = {0.0: 1, 1.0: 1}
"""For whether a retry is slow, fails or needs a lock again, where nothing speaks for one side."""
