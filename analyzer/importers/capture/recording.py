"""Follows the TCP of one stream of frames, and makes its trace."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from analyzer.importers.capture import names, protocols, vantage
from analyzer.importers.capture.causes import Causes, find_causes
from analyzer.importers.capture.clock import Clock
from analyzer.importers.capture.connections import Connections
from analyzer.importers.capture.control import Controls
from analyzer.importers.capture.decoder import Decoder
from analyzer.importers.capture.exchanges import Exchanges
from analyzer.importers.capture.pieces import Pieces
from analyzer.importers.capture.records import (
    FIN,
    LINUX,
    OTHER_STACK,
    RESEND,
    ROW,
    SENDER,
    SYN,
    TALLY,
    WINDOWS,
)
from analyzer.importers.capture.resends import judge, resend_rows, waits_for_peers
from analyzer.importers.capture.spill import Spill
from analyzer.importers.capture.tracker import track
from analyzer.importers.capture.views import Views
from analyzer.support.errors import InputError
from analyzer.support.jit import borrowing_kernel, with_room
from analyzer.support.threads import prefetch
from analyzer.support.units import plural
from analyzer.trace.causes import Cause
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import FLOW_SHIFT, NO_NODE, NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, order_nodes

DUPLICATES = "duplicates of a segment"
_UNPICKED = "segments of flows that were not picked"
_STRAYS = "stray segments from far behind their connection's window"
_STACKS = {LINUX: "linux", WINDOWS: "windows", OTHER_STACK: "other"}
_MOST_LISTED_HOSTS = 100_000


@dataclass(frozen=True)
class Capture:
    trace: Trace
    frames: int
    duplicates: int


def _ranks(nodes: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have the same node."""
    order = np.argsort(nodes, kind="stable")
    ranks = np.empty(len(nodes), np.int64)
    ranks[order] = np.arange(len(nodes)) - nodes[order].searchsorted(nodes[order])
    return ranks


@borrowing_kernel
def _look_over(
    segments: np.ndarray, senders: np.ndarray, flows: np.ndarray, controls: np.ndarray
) -> tuple[int, int]:
    """Measure the segments, and list the flows with payload and the SYNs and FINs. Return the lists' lengths.

    It is one pass, since a batch does not fit the processor's cache.
    """
    flow_count = control_count = 0
    for number, segment in enumerate(segments):
        sender = senders[segment.flow]
        vantage.measure(sender, senders[segment.flow ^ 1], segment)
        if segment.payload:
            flows[flow_count] = segment.flow
            flow_count += sender.expected == 0
            sender.expected += 1
        if segment.control & (SYN | FIN):
            controls[control_count] = number
            control_count += 1
    return flow_count, control_count


class Recording:
    def __init__(self, decoder: Decoder, views: Views | None = None) -> None:
        self.name, self.decoder, self._views = decoder.name, decoder, views
        self._clock = Clock()
        self._other_frames = 0
        self._skipped: Counter[str] = Counter()
        self._connections = Connections(self.name)
        self._senders, self._resends = np.zeros(0, SENDER), np.zeros(0, RESEND)
        self._pieces, self._controls, self._exchanges = Pieces(), Controls(), Exchanges()
        self._rows = np.empty(0, ROW)
        self._tally = np.zeros(1, TALLY)
        self._spill = Spill(self.name)

    def read(self, advance: Callable[[float], None]) -> None:
        for segments in prefetch(self._segments(advance)):
            self._follow(segments)
        self._skipped += self.decoder.skipped + protocols.by_reason(self.decoder.kinds)
        self._flows = np.flatnonzero(self._senders["transmissions"])
        self._syn_timeouts = self._controls.syn_timeouts(with_first=not len(self._flows))
        if not len(self._flows):
            self._flows = np.unique(self._syn_timeouts.node[self._syn_timeouts.value > 0])
        self._pieces, self._rows = Pieces(), np.empty(0, ROW)

    @property
    def empty(self) -> bool:
        return not len(self._flows)

    def may_be_seen_twice(self) -> bool:
        return self._connections.may_be_seen_twice()

    def _segments(self, advance: Callable[[float], None]) -> Iterator[np.ndarray]:
        """Batches for `_follow`, which another thread may make ahead of it."""
        batches = self.decoder.segments(advance)
        for segments in self._clock.in_order(self._views.one_of(batches) if self._views else batches):
            self._connections.assign(segments)
            yield segments

    def _follow(self, segments: np.ndarray) -> None:
        self._senders = with_room(self._senders, 2 * self._connections.count)
        self._resends = with_room(self._resends, int(self._tally["resends"][0]) + len(segments))
        flows, controls = np.empty((2, len(segments)), np.int64)
        flow_count, control_count = _look_over(segments, self._senders, flows, controls)
        self._pieces.make_room(self._senders, segments, flows[:flow_count])
        if len(self._rows) < len(segments) + len(self._pieces.array):  # One ACK may answer every piece.
            self._rows = np.empty(2 * len(segments) + len(self._pieces.array), ROW)
        self._tally["rows"] = 0
        track(segments, self._senders, self._pieces.array, self._resends, self._rows, self._tally)
        self._spill.append(self._rows[: self._tally["rows"][0]])
        self._controls.add(segments, controls[:control_count])
        self._exchanges.add(segments, self._senders)

    def flow_names(self) -> list[str]:
        """The flows that carry payload or, if none does, those whose SYN timed out."""
        if self.empty:
            more = self._about_unread() + protocols.how_to_pick(self.decoder.kinds)
            raise InputError(self.name, self._why_empty() + f".{more}" * bool(more))
        self._addresses, self._hosts = names.number_hosts(self._connections.table)
        self._names = names.flow_names(self._connections.table, self._addresses, self._hosts, self._flows)
        return self._names

    def _about_unread(self) -> str:
        analysed = 0 if self.empty else self.decoder.all_kinds()[protocols.TCP]
        return self.decoder.recogniser.about_unread(self.decoder.kinds, analysed)

    def _why_empty(self) -> str:
        if not self.decoder.frames:
            return "the capture holds no frames"
        if self._connections.count:
            return f"the capture's {plural(self._connections.count, 'TCP connection')} carried no payload"
        if links := [text for text in self._skipped if text.startswith(protocols.UNSUPPORTED)]:
            return (
                f"no TCP can be read: it holds {' and '.join(links[:5])}. The supported types are Ethernet, "
                "Linux cooked (SLL and SLL2), raw IP, loopback, PPP, Cisco HDLC, NFLOG and PKTAP"
            )
        reasons = ", ".join(f"{text}: {count:,}" for text, count in self._skipped.items())
        listed = protocols.by_protocol(self.decoder.kinds)
        return f"the capture holds no TCP or UDP that can be read ({reasons}{f'; {listed}' * bool(listed)})"

    def _count(self, flows: np.ndarray) -> int:
        """Their segments with payload."""
        return int(self._senders["transmissions"][flows].sum() + self._senders["duplicates"][flows].sum())

    def count_unpicked(self, other: "Recording") -> None:
        """Take over the counts of a recording of which no flow was picked."""
        self._other_frames += other.decoder.frames
        self._skipped += other._skipped + Counter({_UNPICKED: other._count(other._flows)})

    def _other_rows(self, resends: np.ndarray, causes: Causes, picked: np.ndarray) -> Rows:
        """The rows that had to wait for the capture's end, in time order, with the picked flows for nodes."""
        judged = judge(resends, self._senders, causes)
        useful = ~judged.needless & (causes.cause != Cause.KEEP_ALIVE)
        ack_lost = judged.why[useful] == Cause.ACK_LOST
        peers = waits_for_peers(resends, causes, judged)
        rows = concatenate(
            [
                resend_rows(resends, causes, judged),
                self._syn_timeouts,
                self._controls.fin_timers(causes.probes),
                self._exchanges.rows(self._senders, self._hosts, resends[useful], ack_lost),
                self._exchanges.unseen_waits(),
                peers.take(~picked[peers.node ^ 1]),
            ]
        )
        rows = rows.take(picked[rows.node])
        return rows.take(np.argsort(rows.time, kind="stable"))

    def _habits(self, flows: np.ndarray, resends: np.ndarray, causes: Causes) -> Metadata:
        """What holds for the senders of most segments, where the rows do not show it."""
        weight, stacks = self._senders["transmissions"][flows] + 1, np.zeros(len(self._addresses), np.uint8)
        np.maximum.at(stacks, self._hosts, self._senders["stack"][: len(self._hosts)])
        habits: Metadata = {}
        if stack := int(np.bincount(stacks[self._hosts[flows]], weight).argmax()):
            habits["stack"] = _STACKS[stack]
        picked = np.isin(resends["flow"], flows)
        probes = bool(2 * weight[causes.probes[flows]].sum() > weight.sum())
        if probes != (causes.cause[picked] == Cause.PROBE).any():
            habits["loss_probes"] = probes
        if guessed := int(causes.guessed[picked].sum()):
            habits["guessed_resends"] = guessed
        return habits

    def finish(self, chosen: np.ndarray, group: str) -> Capture:
        senders, hosts, flows = self._senders, self._hosts, self._flows[chosen]
        senders_of = [self._addresses[host] for host in hosts[flows].tolist()]
        labels = senders_of if group == "host" else [self._names[i] for i in np.flatnonzero(chosen).tolist()]
        nodes = order_nodes(labels, self.name)
        index = {name: number for number, name in enumerate(nodes)}
        node_of = np.full(len(senders), NO_NODE, np.int32)
        node_of[flows] = [index[label] for label in labels]

        resends = self._resends[: self._tally["resends"][0]]
        causes = find_causes(resends, senders, hosts, self._controls.fin_probes())
        others = self._other_rows(resends, causes, node_of != NO_NODE)
        first_seq = np.zeros(len(senders), np.int64)
        first_seq[flows] = _ranks(node_of[flows]) << FLOW_SHIFT
        seq, retry_of = (
            np.where(each == NO_SEQ, NO_SEQ, each + first_seq[others.node])
            for each in (others.seq, others.retry_of)
        )
        others = others._replace(node=node_of[others.node], seq=seq, retry_of=retry_of)
        end = max(senders["last_seen"][np.r_[flows, flows ^ 1]].max(), others.time.max(initial=0))
        others = concatenate([others, make_rows(np.array([end]), np.array([Event.END]))])

        duplicates = int(senders["duplicates"][flows].sum()) + (self._views.copies if self._views else 0)
        skipped = self._skipped + Counter(
            {
                DUPLICATES: duplicates,
                _STRAYS: int(senders["strays"][flows].sum()),
                _UNPICKED: self._count(self._flows[~chosen]),
            }
        )
        distant = vantage.distant_hosts(senders, resends, hosts, flows)
        warnings = (
            *self.decoder.warnings,
            *protocols.left_out(self.decoder.kinds, skipped, self._about_unread()),
            *self._clock.warnings(),
            *(self._views.warnings() if self._views else ()),
            *vantage.vantage_warnings(
                senders, flows[senders["transmissions"][flows] > 0], int(np.isin(hosts[flows], distant).sum())
            ),
        )
        if duplicates:
            warnings += (
                f"{plural(duplicates, 'segment')} had been captured before, as on a mirror port or on two "
                "interfaces. Such duplicates are left out, and are not retransmissions.",
            )
        metadata: Metadata = {"protocol": "tcp", **self._habits(flows, resends, causes)}
        syns = self._syn_timeouts
        if count := len(unopened := syns.value[~np.isin(syns.node, self._flows) & (syns.value > 0)]):
            metadata["unopened_syn_timeouts"] = {"count": count, "wait": float(unopened.sum())}
            warnings += (
                f"A SYN timed out {plural(count, 'time')} in flows without payload, which are not listed.",
            )
        if len(distant):
            listed = [self._addresses[host] for host in distant.tolist()]
            metadata["distant_hosts"] = listed if len(listed) <= _MOST_LISTED_HOSTS else ["*"]
        if self._views and self._views.mixed:
            metadata["distant_hosts"] = ["*"]
        spill = self._spill
        trace = Trace(
            self.name,
            nodes,
            fluid=False,
            rows=int(senders["rows"][flows].sum()) + len(others.time),
            read=lambda: spill.read(node_of, first_seq, others),
            metadata=metadata,
            skipped=dict(skipped),
            warnings=warnings,
            origin=(self._clock.origin or 0) / 1e9,
        )
        return Capture(trace, self.decoder.frames + self._other_frames, duplicates)
