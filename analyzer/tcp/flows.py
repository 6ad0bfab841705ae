"""Tells apart the TCP flows that share a node. Each has its own timer, however the trace groups them."""

import numpy as np

from analyzer.support.jit import frozen
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import FLOW_SHIFT, Rows

_RANK_BITS = 64 - FLOW_SHIFT
"""The top bits of `seq`, which hold a flow's rank among those of its node."""


class FlowNumbers:
    """A node's first flow has the node's number. Its others get the next free numbers, as they turn up."""

    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        self._later_flows: dict[int, int] = {}

    def __len__(self) -> int:
        return self._nodes + len(self._later_flows)

    def of(self, rows: Attempts | Rows) -> np.ndarray:
        """Return the flow of each row."""
        rank = rows.seq.view(np.uint64) >> np.uint64(FLOW_SHIFT)
        later = np.flatnonzero(rank)
        flow = rows.node.copy()
        keys = flow[later].astype(np.int64) << _RANK_BITS | rank[later].astype(np.int64)
        keys, places = np.unique(keys, return_inverse=True)
        numbers = [self._later_flows.setdefault(key, len(self)) for key in keys.tolist()]
        flow[later] = np.array(numbers, flow.dtype)[places]
        return frozen(flow)

    def nodes(self) -> np.ndarray:
        """Return the node of each flow."""
        return np.r_[np.arange(self._nodes), np.fromiter(self._later_flows, np.int64) >> _RANK_BITS]


def hosts_of(node: str) -> tuple[str, str]:
    """Return the sender's and the receiver's address in a flow's name. A host's name has no receiver."""
    sender, arrow, receiver = node.partition(" ")[0].partition(">")
    if not arrow:
        return sender, ""
    return sender.rpartition(":")[0].strip("[]"), receiver.rpartition(":")[0].strip("[]")
