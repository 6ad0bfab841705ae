"""Reads a capture's DNS, and writes each attempt and its end as rows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from math import inf, nan
from statistics import median

import numpy as np

from analyzer.importers.capture import names, protocols
from analyzer.importers.capture.decoder import Decoder, Waiting
from analyzer.importers.capture.dns.attempts import COPIES, Attempt, Matcher, Server
from analyzer.importers.capture.dns.messages import Message, Says, read_messages
from analyzer.importers.capture.dns.resends import link_new_ids
from analyzer.support.errors import InputError
from analyzer.support.units import plural, show_duration
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_NODE, NO_SEQ, Event, make_rows
from analyzer.trace.trace import Trace, in_batches, order_nodes

MOST_MESSAGES = 5_000_000
_USUAL_TIMER = 5.0
"""Of glibc, Go and dig."""
_BLIND_SPOTS = [
    "A timeout shows only as a resend, so that of a last attempt is taken from the others.",
    "A lookup may be several queries (A, AAAA, a search list), and each is a request here.",
    "DNS over TCP, TLS or HTTPS is not read, and a truncated answer counts as an answer.",
]
_ROW = np.dtype(
    [
        ("time", "f8"),
        ("event", "i1"),
        ("node", "i4"),
        ("seq", "i8"),
        ("value", "f8"),
        ("retry_of", "i8"),
        ("server", "i4"),
    ]
)


class Lookups:
    """The DNS of one stream of frames."""

    def __init__(self, waiting: Waiting, advance: Callable[[float], None]) -> None:
        self._messages: list[Message] = []
        self.decoder = Decoder(waiting, self._listen)
        self._segments = sum(len(segments) for segments in self.decoder.segments(advance))
        self._messages.sort(key=lambda message: message.nanoseconds)
        self._origin = next((each.nanoseconds for each in self._messages if each.says is Says.QUERY), 0)
        matcher = Matcher(self._origin)
        for message in self._messages:
            matcher.add(message)
        self._replies = sum(each.says is not Says.QUERY for each in self._messages)
        self._messages.clear()
        self.attempts, self._skipped = matcher.attempts, matcher.skipped
        self._by_timing = link_new_ids(self.attempts)
        self._flows: dict[Attempt, str] = {}
        for one in self.attempts:
            one.rank = one.before.rank + 1 if one.before else 0
            self._flows[one] = self._flows[one.before] if one.before else _flow(one.client, one.server)

    @property
    def duplicates(self) -> int:
        return self._skipped[COPIES]

    def _listen(self, data: np.ndarray, packets: np.ndarray) -> None:
        self._messages += read_messages(data, packets)
        if len(self._messages) > MOST_MESSAGES:
            cause = f"more DNS messages than the limit of {MOST_MESSAGES:,}; cut it with editcap"
            raise InputError(self.decoder.name, cause)

    def flow_names(self) -> list[str]:
        """By client and first server."""
        if not self.attempts:
            held = protocols.by_protocol(self._other_kinds() | self.decoder.kinds)
            cause = "the capture holds no DNS query over UDP" + f" ({held})" * bool(held)
            raise InputError(self.decoder.name, cause)
        return sorted(set(self._flows.values()))

    def _other_kinds(self) -> Counter[int]:
        kinds = self.decoder.kinds + Counter({protocols.TCP: self._segments})
        del kinds[protocols.DNS]
        return kinds

    def trace(self, chosen: np.ndarray) -> Trace:
        name, flows = self.decoder.name, set(np.array(self.flow_names())[chosen].tolist())
        attempts = [one for one in self.attempts if self._flows[one] in flows]
        nodes = order_nodes((_host(one.client) for one in attempts), name)
        servers = order_nodes((_server(one.server) for one in attempts), name)
        end = max((self.decoder.latest - self._origin) / 1e9, attempts[-1].sent)
        timers = _Timers(attempts)
        table = np.array(list(_rows(attempts, nodes, servers, timers, end)), _ROW)
        table = table[np.argsort(table["time"], kind="stable")]
        rows = make_rows(**{column: np.ascontiguousarray(table[column]) for column in _ROW.names or ()})
        metadata: Metadata = {
            "traffic": "requests",
            "sized": False,
            "retries": "id",
            "source_format": "DNS",
            "blind_spots": _BLIND_SPOTS,
        }
        if timers.unknown:
            metadata["unknown_timers"] = sorted(map(_host, timers.unknown))
        skipped = self.decoder.skipped + protocols.by_reason(self._other_kinds(), "frames that are not DNS")
        skipped += self._skipped + Counter(
            {"queries that were not picked": len(self.attempts) - len(attempts)}
        )
        warnings = (*self.decoder.warnings, *self._warnings(timers))
        return Trace(
            name,
            nodes,
            False,
            len(table),
            lambda: in_batches(rows),
            metadata,
            dict(skipped),
            warnings,
            self._origin / 1e9,
            servers,
        )

    def _warnings(self, timers: "_Timers") -> Iterator[str]:
        if listed := protocols.by_protocol(self._other_kinds()):
            yield f"Frames that are not DNS over UDP were left out ({listed})."
        if not self._replies:
            yield "The capture holds no DNS answer. If it saw only one direction, its timeouts are false."
        if self._by_timing:
            yield (
                f"{plural(self._by_timing, 'resend')} had a new id, and could be told from a new lookup of "
                "the same name only by timing."
            )
        if timers.unknown:
            yield (
                f"{plural(len(timers.unknown), 'client')} left a query unanswered but never resent one, so "
                f"the timer is not known. It is taken to be {show_duration(_USUAL_TIMER)}, or just over the "
                "slowest answer; give it with --timeout."
            )


class _Timers:
    """How long each client waits, as its resends show."""

    def __init__(self, attempts: Sequence[Attempt]) -> None:
        seen: dict[tuple[bytes, int | None], list[float]] = defaultdict(list)
        self._slowest: dict[bytes, float] = defaultdict(float)
        for one in attempts:
            if one.after and one.ended > one.after.sent:
                for rank in (one.rank, None):
                    seen[one.client, rank].append(one.after.sent - one.sent)
            elif one.ended < inf and not one.unwanted:
                self._slowest[one.client] = max(self._slowest[one.client], one.ended - one.sent)
        self._usual = {key: median(lengths) for key, lengths in seen.items()}
        self.unknown: set[bytes] = set()

    def guess(self, last: Attempt) -> tuple[float, bool]:
        """For an attempt that no resend follows; and whether its client's resends show it."""
        if (
            (before := last.before)
            and before.ended > last.sent
            and (last.client, last.rank) not in self._usual
        ):
            return last.sent - before.sent, True
        if timer := self._usual.get((last.client, last.rank)) or self._usual.get((last.client, None)):
            return timer, True
        return max(_USUAL_TIMER, 1.01 * self._slowest[last.client]), False


def _rows(
    attempts: Sequence[Attempt], nodes: Sequence[str], servers: Sequence[str], timers: _Timers, end: float
) -> Iterator[tuple[float, int, int, int, float, int, int]]:
    node_of, server_of = ({name: number for number, name in enumerate(each)} for each in (nodes, servers))
    seqs = {one: seq for seq, one in enumerate(attempts)}
    for one, seq in seqs.items():
        node, before = node_of[_host(one.client)], seqs[one.before] if one.before else NO_SEQ
        yield one.sent, Event.TX, node, seq, nan, before, server_of[_server(one.server)]
        fired = inf
        if one.after:
            fired = one.after.sent if one.ended > one.after.sent else inf
        elif one.ended == inf or (one.unwanted and one.ended > one.sent):
            timer, known = timers.guess(one)
            if min(one.sent + timer, one.ended) <= end or one.unwanted:
                fired = min(one.sent + timer, one.ended)
                timers.unknown |= set() if known else {one.client}
        if fired < inf:
            yield fired, Event.TIMEOUT, node, seq, fired - one.sent, NO_SEQ, NO_NODE
        if one.ended < inf and not (one.failed and fired < inf):
            yield one.ended, Event.FAIL if one.failed else Event.ACK, node, seq, nan, NO_SEQ, NO_NODE
            end = max(end, one.ended)
    yield end, Event.END, NO_NODE, NO_SEQ, nan, NO_SEQ, NO_NODE


@lru_cache(2**16)
def _host(address: bytes) -> str:
    return str(ip_address(address))


def _server(server: Server) -> str:
    return f"{names.bracketed(_host(server[0]))}:{server[1]}"


def _flow(client: bytes, server: Server) -> str:
    return f"{names.bracketed(_host(client))}:*>{_server(server)}"
