"""Follows the TCP of one stream of frames, and makes its trace."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analyzer.importers.capture import names, protocols, vantage
from analyzer.importers.capture.causes import ResendCauses, find_causes
from analyzer.importers.capture.clock import CaptureClock
from analyzer.importers.capture.connections import Connections
from analyzer.importers.capture.control import ControlSegments
from analyzer.importers.capture.decoder import Decoder
from analyzer.importers.capture.exchanges import ExchangeFinder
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
from analyzer.importers.capture.resends import judge_resends, resend_rows, waits_for_peers
from analyzer.importers.capture.spill import RowSpill
from analyzer.importers.capture.tracker import track
from analyzer.importers.capture.tracker.queues import RetransmitQueues
from analyzer.importers.capture.views import Views
from analyzer.support.errors import InputError
from analyzer.support.jit import borrowing_kernel, with_room
from analyzer.support.threads import prefetch
from analyzer.support.units import plural
from analyzer.trace.causes import Cause
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import FLOW_SHIFT, NO_NODE, NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, order_nodes

_DUPLICATES = "duplicates of a segment"
_UNPICKED = "segments of flows that were not picked"
_STRAYS = "stray segments from far behind their connection's window"
_STACK_NAMES = {LINUX: "linux", WINDOWS: "windows", OTHER_STACK: "other"}
_MOST_LISTED_HOSTS = 100_000
"""More would not fit the limit on a trace's metadata."""
_MOST_LISTED_LINKS = 5


@dataclass(frozen=True)
class Capture:
    trace: Trace
    frames: int
    duplicates: int


class TcpRecording:
    """Call `read`, then `flow_names`, and then `finish` with the flows to keep."""

    def __init__(self, decoder: Decoder, views: Views | None = None) -> None:
        self.name = decoder.name
        self.decoder = decoder
        self._views = views
        self._clock = CaptureClock()
        self._connections = Connections(self.name)
        self._controls = ControlSegments()
        self._exchanges = ExchangeFinder()
        self._senders = np.zeros(0, SENDER)
        self._resends = np.zeros(0, RESEND)
        self._tally = np.zeros(1, TALLY)
        self._queues = RetransmitQueues()
        self._row_buffer = np.empty(0, ROW)
        self._spill = RowSpill(self.name)
        self._skipped: Counter[str] = Counter()
        self._unpicked_frames = 0

    def read(self, advance: Callable[[float], None]) -> None:
        for segments in prefetch(self._segments(advance)):
            self._follow(segments)
        self._skipped += self.decoder.skipped + protocols.by_reason(self.decoder.kinds)
        self._resends = self._resends[: self._tally["resends"][0]]
        self._flows = np.flatnonzero(self._senders["transmissions"])
        self._syn_timeouts = self._controls.syn_timeouts(with_first=self.empty)
        if self.empty:
            self._flows = np.unique(self._syn_timeouts.node[self._syn_timeouts.value > 0])
        del self._queues, self._row_buffer  # They are large, and no longer needed.

    @property
    def empty(self) -> bool:
        return not len(self._flows)

    def may_be_seen_twice(self) -> bool:
        return self._connections.may_be_seen_twice()

    def flow_names(self) -> list[str]:
        """Return the names of the flows that carry payload or, if none does, of those whose SYN timed out."""
        if self.empty:
            hints = self._about_unread() + protocols.how_to_pick(self.decoder.kinds)
            raise InputError(self.name, self._why_empty() + (f".{hints}" if hints else ""))
        self._addresses, self._hosts = names.number_hosts(self._connections.table)
        self._names = names.flow_names(self._connections.table, self._addresses, self._hosts, self._flows)
        return self._names

    def count_unpicked(self, other: "TcpRecording") -> None:
        """Take over the counts of a recording of which no flow was picked."""
        self._unpicked_frames += other.decoder.frames
        self._skipped += other._skipped + Counter({_UNPICKED: other._payload_segments(other._flows)})

    def finish(self, chosen: np.ndarray, group: str) -> Capture:
        """Return the trace of the `chosen` among `flow_names`, with a node for each flow or each host."""
        senders = self._senders
        flows = self._flows[chosen]
        if group == "host":
            labels = [self._addresses[host] for host in self._hosts[flows].tolist()]
        else:
            labels = [self._names[index] for index in np.flatnonzero(chosen).tolist()]
        nodes = order_nodes(labels, self.name)
        node_numbers = {name: number for number, name in enumerate(nodes)}
        node_of = np.full(len(senders), NO_NODE, np.int32)
        node_of[flows] = [node_numbers[label] for label in labels]
        first_seq = np.zeros(len(senders), np.int64)
        first_seq[flows] = _ranks(node_of[flows]) << FLOW_SHIFT
        late_rows = self._late_rows(flows, node_of, first_seq)

        duplicates = int(senders["duplicates"][flows].sum()) + (self._views.copies if self._views else 0)
        left_out = {
            _DUPLICATES: duplicates,
            _STRAYS: int(senders["strays"][flows].sum()),
            _UNPICKED: self._payload_segments(self._flows[~chosen]),
        }
        distant = vantage.distant_hosts(senders, self._resends, self._hosts, flows)
        spill = self._spill  # The trace must not keep the whole recording alive.
        trace = Trace(
            self.name,
            nodes,
            fluid=False,
            rows=int(senders["rows"][flows].sum()) + len(late_rows.time),
            read=lambda: spill.read(node_of, first_seq, late_rows),
            metadata=self._metadata(flows, distant),
            skipped=dict(self._skipped + Counter(left_out)),
            warnings=tuple(self._warnings(flows, distant, duplicates)),
            origin=(self._clock.origin or 0) / 1e9,
        )
        return Capture(trace, self.decoder.frames + self._unpicked_frames, duplicates)

    def _segments(self, advance: Callable[[float], None]) -> Iterator[np.ndarray]:
        """Yield batches for `_follow`, which another thread may make ahead of it."""
        batches = self.decoder.segments(advance)
        for segments in self._clock.in_order(self._views.without_copies(batches) if self._views else batches):
            self._connections.assign(segments)
            yield segments

    def _follow(self, segments: np.ndarray) -> None:
        self._senders = with_room(self._senders, 2 * self._connections.count)
        self._resends = with_room(self._resends, int(self._tally["resends"][0]) + len(segments))
        flows, controls = np.empty((2, len(segments)), np.int64)
        flow_count, control_count = _prepare(segments, self._senders, flows, controls)
        self._queues.make_room(self._senders, segments, flows[:flow_count])
        originals = self._queues.originals
        if len(self._row_buffer) < len(segments) + len(originals):  # One ACK may answer every original.
            self._row_buffer = np.empty(2 * len(segments) + len(originals), ROW)
        self._tally["rows"] = 0
        track(segments, self._senders, originals, self._resends, self._row_buffer, self._tally)
        self._spill.append(self._row_buffer[: self._tally["rows"][0]])
        self._controls.add(segments, controls[:control_count])
        self._exchanges.add(segments, self._senders)

    @cached_property
    def _causes(self) -> ResendCauses:
        return find_causes(self._resends, self._senders, self._hosts, self._controls.fin_probes())

    def _late_rows(self, flows: np.ndarray, node_of: np.ndarray, first_seq: np.ndarray) -> Rows:
        """Return the rows that had to wait for the capture's end, in time order, with the `end` row last."""
        resends = self._resends
        causes = self._causes
        verdicts = judge_resends(resends, self._senders, causes)
        repairs = ~verdicts.spurious & (causes.cause != Cause.KEEP_ALIVE)
        ack_lost = verdicts.why_no_ack[repairs] == Cause.ACK_LOST
        peer_waits = waits_for_peers(resends, causes, verdicts)
        picked = node_of != NO_NODE
        rows = concatenate(
            [
                resend_rows(resends, causes, verdicts),
                self._syn_timeouts,
                self._controls.fin_timers(causes.sends_probes),
                self._exchanges.rows(self._senders, self._hosts, resends[repairs], ack_lost),
                self._exchanges.unseen_waits(),
                peer_waits.take(~picked[peer_waits.node ^ 1]),
            ]
        )
        rows = rows.take(picked[rows.node])
        rows = rows.take(np.argsort(rows.time, kind="stable"))
        seq, retry_of = (
            np.where(ids == NO_SEQ, NO_SEQ, ids + first_seq[rows.node]) for ids in (rows.seq, rows.retry_of)
        )
        rows = rows._replace(node=node_of[rows.node], seq=seq, retry_of=retry_of)
        end = max(self._senders["last_seen"][np.r_[flows, flows ^ 1]].max(), rows.time.max(initial=0))
        return concatenate([rows, make_rows(np.array([end]), np.array([Event.END]))])

    def _metadata(self, flows: np.ndarray, distant: np.ndarray) -> Metadata:
        """Return what the rows do not show. Where senders differ, it holds for those of most segments."""
        metadata: Metadata = {"protocol": "tcp"}
        weight = self._senders["transmissions"][flows] + 1
        host_stacks = np.zeros(len(self._addresses), np.uint8)
        np.maximum.at(host_stacks, self._hosts, self._senders["stack"][: len(self._hosts)])
        if stack := int(np.bincount(host_stacks[self._hosts[flows]], weight).argmax()):
            metadata["stack"] = _STACK_NAMES[stack]
        picked = np.isin(self._resends["flow"], flows)
        sends_probes = bool(2 * weight[self._causes.sends_probes[flows]].sum() > weight.sum())
        if sends_probes != (self._causes.cause[picked] == Cause.PROBE).any():
            metadata["loss_probes"] = sends_probes
        if guessed := int(self._causes.guessed[picked].sum()):
            metadata["guessed_resends"] = guessed
        if len(timers := self._unopened_syn_timers()):
            metadata["unopened_syn_timeouts"] = {"count": len(timers), "wait": float(timers.sum())}
        if len(distant) > _MOST_LISTED_HOSTS or (self._views and self._views.mixed):
            metadata["distant_hosts"] = ["*"]
        elif len(distant):
            metadata["distant_hosts"] = [self._addresses[host] for host in distant.tolist()]
        return metadata

    def _warnings(self, flows: np.ndarray, distant: np.ndarray, duplicates: int) -> Iterator[str]:
        yield from self.decoder.warnings
        yield from protocols.left_out(self.decoder.kinds, self._skipped, self._about_unread())
        yield from self._clock.warnings()
        if self._views:
            yield from self._views.warnings()
        with_payload = flows[self._senders["transmissions"][flows] > 0]
        distant_flows = int(np.isin(self._hosts[flows], distant).sum())
        yield from vantage.vantage_warnings(self._senders, with_payload, distant_flows)
        if duplicates:
            yield (
                f"{plural(duplicates, 'segment')} had been captured before, as on a mirror port or on two "
                "interfaces. Such duplicates of a segment are left out, and are not retransmissions."
            )
        if count := len(self._unopened_syn_timers()):
            yield f"A SYN timed out {plural(count, 'time')} in flows without payload, which are not listed."

    def _unopened_syn_timers(self) -> np.ndarray:
        """Return the timers of the SYNs that timed out in flows which are no nodes."""
        syns = self._syn_timeouts
        return np.asarray(syns.value[~np.isin(syns.node, self._flows) & (syns.value > 0)])

    def _payload_segments(self, flows: np.ndarray) -> int:
        return int(self._senders["transmissions"][flows].sum() + self._senders["duplicates"][flows].sum())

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
                f"no TCP can be read: it holds {' and '.join(links[:_MOST_LISTED_LINKS])}. The supported "
                "types are Ethernet, Linux cooked (SLL and SLL2), raw IP, loopback, PPP, Cisco HDLC, NFLOG "
                "and PKTAP"
            )
        reasons = ", ".join(f"{text}: {count:,}" for text, count in self._skipped.items())
        if listed := protocols.by_protocol(self.decoder.kinds):
            reasons += f"; {listed}"
        return f"the capture holds no TCP or UDP that can be read ({reasons})"


def _ranks(nodes: np.ndarray) -> np.ndarray:
    """Return, for each entry, how many earlier ones have the same node."""
    order = np.argsort(nodes, kind="stable")
    ranks = np.empty(len(nodes), np.int64)
    ranks[order] = np.arange(len(nodes)) - nodes[order].searchsorted(nodes[order])
    return ranks


@borrowing_kernel
def _prepare(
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
            flow_count += sender.incoming == 0
            sender.incoming += 1
        if segment.tcp_flags & (SYN | FIN):
            controls[control_count] = number
            control_count += 1
    return flow_count, control_count
