"""The kinds of server. Each file says how to read service times from a log."""

from analyzer.requests.fit.kinds import no_queue, sliced, workers
from analyzer.requests.fit.kinds.kind import Kind

KINDS: dict[str, Kind] = {kind.name: kind for kind in (no_queue.KIND, workers.KIND, sliced.KIND)}
"""The first is the plainest. Another must explain a log better to be chosen."""
