"""What is assumed where a log is silent. A table maps each option to the weight with which replays draw
it."""

import numpy as np

from analyzer.requests.system.steps import NEVER

# Servers

WORKS_ON = 0.85
"""The chance that a server finishes the work of a client that has left. Most servers do not notice."""
ABORTS = 0.5
"""The chance that a server which does notice aborts work in progress. The rest only skip queued attempts."""
UNSEEN_LIMIT = {np.inf: 5.0, 1.0: 1.0, 1.5: 1.0, 2.5: 1.0}
"""The workers of a server that showed no limit, as a factor on the fewest that the log allows."""
SLOWS_WITH_LOAD = {0.0: 6, 0.5: 1, 1.0: 1}
"""The power of the load with which such a server's service times grow."""
QUEUE_WITHOUT_EVIDENCE = 0.3
"""The odds of a queue that fits the latencies better, where nothing else speaks for it."""
OVERLOAD_OVER_OUTAGE = 3.0
"""The odds that a long run of timeouts was the server falling behind, rather than the server being down."""
HINTED_CACHE = 0.4
"""The chance that quick answers beside slow ones are cache hits. More often they are another kind of
request."""
KEY_SKEW = {1.0: 1, 1.7: 1, 2.5: 1}
"""The skew of a cache's keys: from equal popularity, to Zipf's law with an exponent of 0.6."""
DRIFT = 0.03
"""The standard deviation of a real server's speed from one run to the next."""
DRIFT_UNSEEN = 0.12
"""What is added to that if all attempts went unanswered, and so hid what the server did. It goes with the
square of their share, since the answers around a few still show it."""
SAMPLED_SPEED = 0.1
"""The relative error of the speed that a sampled log shows, since about a hundred requests stand for its few
bad seconds. Replays discard the speeds that do not reproduce the log."""

# Slow spells that timeouts hide

LAST_PAUSE = {True: 2, False: 1}
"""Whether a pause began the timeouts in which a log ends. Otherwise the load alone did."""
LINGERS = {0.0: 3, 2.0: 3, 4.0: 2, 8.0: 1}
"""For how many timeouts the server stayed slow after that pause."""
LINGERING_SPEED = (0.25, 0.5)
"""The range of its speed meanwhile."""
RECOVERY = dict.fromkeys((0.1, 0.3, 0.5, 0.7, 0.9), 1)
"""When a slow spell ended, as a share of the silence in which it did."""
ALIKE_SPELLS = 0.5
"""The chance that all such spells of a server have one cause, and so end at the same share."""
LOCKS = {True: 3, False: 1}
"""Whether a lock is replayed as a lock, or as a slow spell for everyone. A lock also slows the attempts that
do not need it, as its waiters accumulate and are cancelled."""

# Attempts that were cut short

TAIL = {0.0: 3, 0.4: 3, 1.0: 5, 2.5: 3, NEVER: 2}
"""How late the attempts that timed out were, as a factor on what the trend before the timeout suggests. They
may also have been about to be answered, or lost."""
CUT_OFF_WORK = {0.15: 1.0, 0.5: 1.0, 2.0: 1.0}
"""How much longer aborted work would have run, as a share of its span, if nothing that long ever finished."""
SLOW_AGAIN_IN_A_QUEUE = {0.0: 3, 1.0: 1}
"""The chance that the retry of a slow attempt is slow too. In a queue, most slowness is due to the moment and
not to the request."""
EITHER = {0.0: 1, 1.0: 1}
"""The chance that a retry is slow, fails or needs a lock again, where nothing speaks for either side."""

# Clients

TIMEOUT_OVER_LONGEST = {1.1: 3, 1.5: 3, 2.5: 2, 5.0: 1, 15.0: 1}
"""A timeout that never fired, as a factor on the slowest answer. Most are set near it."""
TIMEOUT_BETWEEN_SERVICES = {1.5: 1.0, 3.0: 2.0, 10.0: 3.0, 100.0: 3.0}
"""The same on the edges of a call graph, where most timeouts are a library's default, far above any
answer."""
SHARED_TIMEOUT = 0.75
"""The chance that a client has the same timeout as another in its log."""
OPTIONAL = 0.15
"""The chance that a caller can do without a call that never failed in the traces."""
MORE_ATTEMPTS = {0: 4, 1: 4, 2: 2}
"""How many more attempts a client allows than were seen. Libraries mostly allow one to four in all."""
MORE_ATTEMPTS_IF_NO_RETRY = {0: 2.5, 1: 3.5, 2: 4}
"""The same, if the log has no retry at all."""
WAIT_OVER_TIMEOUT = {0.0: 3, 0.25: 4, 1.0: 3}
"""The wait before a retry, as a share of the timeout. Proxies retry at once, and libraries wait."""
JITTER = {1.0: 5, 0.5: 2, 0.0: 3}
GROWTH = {2.0: 8, 1.0: 2}
LONGEST_OVER_FIRST_WAIT = {4.0: 2, 10.0: 5, 100.0: 3}
"""The usual back-off doubles, with full jitter, up to a cap of this many times the first wait."""
