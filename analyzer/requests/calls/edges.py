"""Numbers each pair of a client and an endpoint as it first appears."""

import numpy as np

from analyzer.requests.calls.log import Edges


class EdgeNumbers:
    def __init__(self, clients: int, endpoints: int) -> None:
        """With no endpoints, each edge has its client's number."""
        self._clients, self._width = clients, endpoints + 1
        self._keys = np.arange(0 if endpoints else clients)
        # Pages of the table that no pair touches take no memory. 0 is a pair that has not appeared.
        self._table = np.zeros(clients * self._width if endpoints else 0, np.int32)

    def of(self, client: np.ndarray, endpoint: np.ndarray) -> np.ndarray:
        if self._width == 1:
            return client
        keys = client.astype(np.int64) * self._width + np.maximum(endpoint, -1) + 1
        if not (numbers := self._table[keys]).all():
            new = np.unique(keys[numbers == 0])
            self._table[new] = len(self._keys) + 1 + np.arange(len(new))
            self._keys = np.r_[self._keys, new]
            numbers = self._table[keys]
        return np.asarray(numbers - 1)

    def finish(self) -> Edges:
        idle = np.setdiff1d(np.arange(self._clients), self._keys // self._width)
        client, endpoint = np.divmod(np.r_[self._keys, idle * self._width], self._width)
        return Edges(client.astype(np.int32), endpoint.astype(np.int32) - 1)
