"""Names of flows and hosts, and the patterns that pick them."""

import fnmatch
import re
from collections import Counter
from collections.abc import Sequence
from ipaddress import IPv6Address

import numpy as np

from analyzer.importers.capture.fields import hashed
from analyzer.importers.capture.tunnels import network_name
from analyzer.support.errors import InputError, quoted

_EXAMPLES = 5
"""Flows that an error names."""


class NoSuchFlowError(InputError):
    """A pattern matches no flow of one protocol. It may match another's."""


def number_hosts(connections: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the distinct addresses as text, and for each flow the number of the one that sends it."""
    high, low = connections["high"].ravel(), connections["low"].ravel()
    order = np.lexsort((low, high))
    high, low = high[order], low[order]
    new = np.r_[True, (high[1:] != high[:-1]) | (low[1:] != low[:-1])]
    hosts = np.empty(len(order), np.int32)
    hosts[order] = np.cumsum(new) - 1
    halves = zip(high[new].view(np.uint64).tolist(), low[new].view(np.uint64).tolist(), strict=True)
    return [_address(*pair) for pair in halves], hosts


def _address(high: int, low: int) -> str:
    if high == 0 and low >> 32 == 0xFFFF:  # IPv4, mapped into IPv6.
        return f"{low >> 24 & 255}.{low >> 16 & 255}.{low >> 8 & 255}.{low & 255}"
    return str(IPv6Address(high << 64 | low))


def bracketed(address: str) -> str:
    return f"[{address}]" if ":" in address else address


def flow_names(
    connections: np.ndarray, addresses: list[str], hosts: np.ndarray, flows: np.ndarray
) -> list[str]:
    """Return names such as `10.0.0.1:5000>10.0.0.2:80`, with `#2` after it for the second use of those
    ports, or `#vlan20` if several networks use them."""
    shown = [bracketed(address) for address in addresses]
    ports = connections["port"].ravel()
    columns = hosts[flows], ports[flows], hosts[flows ^ 1], ports[flows ^ 1], flows // 2
    suffixes = _suffixes(connections, hosts)
    return [
        f"{shown[source]}:{source_port}>{shown[target]}:{target_port}{suffixes.get(number, '')}"
        for source, source_port, target, target_port, number in zip(
            *(column.tolist() for column in columns), strict=True
        )
    ]


def _suffixes(connections: np.ndarray, hosts: np.ndarray) -> dict[int, str]:
    """Return, by its number, what follows the name of each connection whose ends are not its alone."""
    generation = connections["generation"]
    suffixes = {number: f"#{generation[number] + 1}" for number in np.flatnonzero(generation).tolist()}
    if connections["shares_ends"].any():
        ends = hosts.astype(np.int64).reshape(-1, 2) << 16 | connections["port"]
        keys = hashed(*np.sort(ends, axis=1).T)
        uses: Counter[tuple[int, str]] = Counter()
        for number in np.flatnonzero(np.isin(keys, keys[connections["shares_ends"]])).tolist():
            network = network_name(int(connections["network"][number, 0]))
            uses[keys[number], network] += 1
            use = uses[keys[number], network]
            suffixes[number] = (f"#{network}" if network else "") + (f"#{use}" if use > 1 else "")
    return suffixes


def pick(captures: Sequence[list[str]], patterns: Sequence[str], source: str) -> list[np.ndarray]:
    """Return which flows of each capture match a pattern. One that matches none is refused, as a slip."""
    names = [name for capture in captures for name in capture]
    chosen = np.full(len(names), not patterns)
    for pattern in patterns:
        wanted = re.sub(r"\s+|-(?=>)", "", pattern).lower().replace("[", "[[]")  # Brackets are IPv6's.
        match = re.compile(fnmatch.translate(wanted)).match
        matches = np.array([any(map(match, _parts(name))) for name in names], bool)
        if not matches.any():
            examples = ", ".join(names[:_EXAMPLES]) + (", ..." if len(names) > _EXAMPLES else "")
            raise NoSuchFlowError(
                source, f"no flow with payload matches {quoted(pattern)}; its flows are {examples}"
            )
        chosen |= matches
    return np.split(chosen, np.cumsum([len(capture) for capture in captures])[:-1])


def _parts(name: str) -> list[str]:
    """Return what a pattern may name: the flow, its hosts, its network, or an end's host, port or both."""
    flow, *suffixes = name.split("#")
    ends = [end.rpartition(":") for end in flow.split(">")]
    networks = [suffix for suffix in suffixes if not suffix.isdigit()]
    parts = [name, flow, f"{ends[0][0]}>{ends[1][0]}", *networks]
    for host, _, port in ends:
        parts += [f"{host}:{port}", host, host.strip("[]"), port, f":{port}"]
    return parts
