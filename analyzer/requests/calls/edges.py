"""Numbers each pair of a client and an endpoint as it first appears."""

import numpy as np

from analyzer.requests.calls.log import Edges


class EdgeNumbers:
    """With no endpoints, each edge has its client's number."""

    def __init__(self, clients: int, endpoints: int) -> None:
        self._clients = clients
        self._keys_per_client = endpoints + 1  # One more, for attempts that name no endpoint.
        self._key_of_edge = np.arange(0 if endpoints else clients)
        # Each key's edge plus one, or 0 if it has not appeared. Pages that no key touches take no memory.
        self._edge_of_key = np.zeros(clients * self._keys_per_client if endpoints else 0, np.int32)

    def number(self, client: np.ndarray, endpoint: np.ndarray) -> np.ndarray:
        """Return each attempt's edge."""
        if self._keys_per_client == 1:
            return client
        keys = client.astype(np.int64) * self._keys_per_client + np.maximum(endpoint, -1) + 1
        if not (numbers := self._edge_of_key[keys]).all():
            new = np.unique(keys[numbers == 0])
            self._edge_of_key[new] = len(self._key_of_edge) + 1 + np.arange(len(new))
            self._key_of_edge = np.r_[self._key_of_edge, new]
            numbers = self._edge_of_key[keys]
        return np.asarray(numbers - 1)

    def finish(self) -> Edges:
        """Return all the edges, with one more for each client that made no attempt."""
        idle = np.setdiff1d(np.arange(self._clients), self._key_of_edge // self._keys_per_client)
        client, endpoint = np.divmod(
            np.r_[self._key_of_edge, idle * self._keys_per_client], self._keys_per_client
        )
        return Edges(client.astype(np.int32), endpoint.astype(np.int32) - 1)
