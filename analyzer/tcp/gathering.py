"""Gathers the evidence from a finished tally: the timers that fired, the kinds of flow, and the minimum."""

from typing import Literal

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED
from analyzer.tcp.competition import Competition, LossWaits, fit_competition
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.exchanges import ExchangeTable, read_exchanges
from analyzer.tcp.firings import KIND_OF_CAUSE, AckWaits, Firings, StatedCauses, link_firings
from analyzer.tcp.flows import hosts_of
from analyzer.tcp.lookup import MISSING, latest_before, pick
from analyzer.tcp.minimum import read_minimum
from analyzer.tcp.outages import find_outages
from analyzer.tcp.tally import TICK, TcpTally
from analyzer.tcp.timer_rows import TimerRows
from analyzer.tcp.trap import LINUX_ACK_DELAY, find_trap
from analyzer.trace.causes import NEGLIGIBLE, Cause
from analyzer.trace.rows import Rows
from analyzer.trace.trace import Trace

Stack = Literal["linux", "windows", "other"]

_STACKS: tuple[Stack, ...] = ("linux", "windows", "other")
_BULK_BUSY_SHARE = 0.5
"""A bulk flow has data in flight for this share of the trace, its waits for a timer aside."""
_BULK_SEGMENTS = 100
"""It sends so many segments for each request. With fewer, its client's pace decides what it delivers."""
_BULK_SHARE_OF_MEAN = 0.1
"""Unless its waits starve it, it delivers this share of what such flows do on average."""
_PACED_SHARE = 0.03
"""A flow that runs out of data for this share of the trace is a paced stream, which catches up after a wait.
A sender with a backlog seems to for up to 1%, where the receiver's window cuts its segments short."""
_FEW_EXCHANGES = 10
"""A control connection beside bulk flows, such as iperf3's, has fewer exchanges than this."""
_NOT_DOUBLED = 1.3
"""A timer that is under this multiple of the one before it was not backed off."""


def stack_of(trace: Trace) -> Stack | None:
    """Return the senders' system, if their handshakes showed it."""
    return next((name for name in _STACKS if name == trace.metadata.get("stack")), None)


def distant_nodes(trace: Trace) -> np.ndarray:
    """Return which nodes lie further from the capture point than their receivers do."""
    hosts = set(trace.metadata.get("distant_hosts", ()))
    if not hosts or "*" in hosts:
        return np.full(len(trace.nodes), bool(hosts))
    return np.array([hosts_of(name)[0] in hosts for name in trace.nodes], bool)


def without_acks(flows: np.ndarray) -> np.ndarray:
    """Return which flows sent data of which the trace holds no ACK."""
    return np.asarray(np.isinf(flows["last_ack"]) & (flows["sent_bytes"] > 0))


def gather_evidence(
    trace: Trace,
    tally: TcpTally,
    timer_rows: TimerRows,
    duration: float,
    stated: np.ndarray,
    source: np.ndarray,
) -> TcpEvidence:
    """`stated` is each node's minimum timeout if the user gave it, or NaN, and `source` says how."""
    timeout_causes, probe_causes = (
        StatedCauses(tally.flow_of(rows), rows.seq, rows.value, rows.cause)
        for rows in (timer_rows.timeouts(), timer_rows.waits(*KIND_OF_CAUSE))
    )
    sides = timer_rows.waits(Cause.REQUEST, Cause.RESPONSE)
    side_flow = tally.flow_of(sides)
    flows = tally.flows  # Only now are all flows numbered.
    node = tally.flow_numbers.nodes()
    segments = flows["segments_by_cause"]

    firings = link_firings(tally.timed_attempts(), flows["last_ack"], timeout_causes, probe_causes)
    unobserved = without_acks(flows) | distant_nodes(trace)[node]
    bulk = _bulk_flows(flows, firings, duration, side_flow)
    route = np.unique([">".join(hosts_of(name)) for name in trace.nodes], return_inverse=True)[1]
    observed_firings = firings.take(~unobserved[firings.flow])
    minimum = read_minimum(observed_firings, stack_of(trace), route[node], stated[node], source[node])

    exchanges = _exchanges_of_clients(sides, side_flow, flows["sent_bytes"], bulk)
    delayed_exchange = _delayed_exchanges(firings, exchanges)
    slow_exchanges = delayed_exchange[(delayed_exchange != MISSING) & (firings.kind == NEEDED)]
    ack_waits = _without_timeouts(tally.ack_waits.take(~unobserved[tally.ack_waits.flow]), firings)
    trap = find_trap(firings, ack_waits, exposed=bulk & (not minimum.additive))
    backoff = ratio(firings.timer, firings.previous_timer)
    return TcpEvidence(
        duration=duration,
        minimum=minimum,
        firings=firings,
        delayed_exchange=delayed_exchange,
        outages=find_outages(firings, segments, bulk),
        trap=trap,
        competition=_competition(tally, firings, bulk, trap.caught),
        ack_waits=ack_waits,
        ack_withheld=_ack_withheld(ack_waits, exchanges),
        exchanges=exchanges,
        closed_loop_share=exchanges.closed_loop_share(slow_exchanges),
        peer_wait=float(timer_rows.waits(Cause.PEER).value.sum()),
        guessed_resends=int(trace.metadata.get("guessed_resends", 0)),
        has_payload=bool(segments.any()),
        sends_probes=bool(trace.metadata.get("loss_probes", segments[:, Cause.PROBE].any())),
        linear_backoff=bool((backoff < _NOT_DOUBLED).sum() > (backoff >= _NOT_DOUBLED).sum()),
        unobserved_share=float(flows["sent_bytes"][unobserved].sum() / max(flows["sent_bytes"].sum(), 1)),
        node=node,
        delivered=flows["delivered"].copy(),
        mean_rtt=np.nan_to_num(tally.round_trips.mean())[node],
        min_rtt=flows["min_rtt"].copy(),
        fast_retransmits=segments[:, Cause.FAST].copy(),
        busy=flows["busy"].copy(),
        bulk=bulk,
        unobserved=unobserved,
    )


def _bulk_flows(flows: np.ndarray, firings: Firings, duration: float, side_flow: np.ndarray) -> np.ndarray:
    """Return which flows send all they may. `side_flow` lists each flow once for each of its exchanges."""
    requests = np.bincount(side_flow, minlength=len(flows)).clip(1)
    long_transfers = flows["segments_by_cause"][:, Cause.NONE] / requests >= _BULK_SEGMENTS
    waited = np.bincount(firings.flow, firings.timer * firings.loss_chance, len(flows))
    mostly_busy = flows["busy"] - waited >= _BULK_BUSY_SHARE * (duration - waited)
    paced = flows["app_limited"] > _PACED_SHARE * duration
    candidates = long_transfers & mostly_busy & ~paced
    starved = waited > _BULK_BUSY_SHARE * flows["busy"]
    mean_delivered = flows["delivered"][candidates].sum() / max(candidates.sum(), 1)
    return np.asarray(candidates & (starved | (flows["delivered"] > _BULK_SHARE_OF_MEAN * mean_delivered)))


def _exchanges_of_clients(
    sides: Rows, side_flow: np.ndarray, sent_bytes: np.ndarray, bulk: np.ndarray
) -> ExchangeTable:
    """Return the exchanges, without those of bulk flows, or of control connections beside a transfer."""
    kept = ~np.isin(sides.time, sides.time[bulk[side_flow]])
    talkers = np.unique(side_flow[kept])
    few_exchanges = kept.sum() < _FEW_EXCHANGES * len(talkers)
    if few_exchanges and sent_bytes[talkers].sum() < NEGLIGIBLE * sent_bytes.sum():
        kept[:] = False
    return read_exchanges(sides.take(kept), side_flow[kept])


def _delayed_exchanges(firings: Firings, exchanges: ExchangeTable) -> np.ndarray:
    """Return the exchange that each firing held up, or `MISSING`."""
    side = exchanges.latest_side(firings.flow, firings.armed)
    # A request that has arrived is answered, whether or not its sender hears of it.
    request_arrived = pick(exchanges.is_request, side, True) & (firings.cause == Cause.ACK_LOST)
    harmless = request_arrived | exchanges.has_ended(side, firings.time)
    return np.where(harmless, MISSING, pick(exchanges.exchange, side, MISSING))


def _without_timeouts(waits: AckWaits, firings: Firings) -> AckWaits:
    """Return the waits during which no timeout of their flow fired."""
    times = np.where(firings.is_probe, -np.inf, firings.time)
    last_timeout = pick(times, latest_before(firings.flow, times, waits.flow, waits.end), -np.inf)
    return waits.take(last_timeout <= waits.start + TICK)


def _ack_withheld(waits: AckWaits, exchanges: ExchangeTable) -> np.ndarray:
    """Return the waits in which the data had arrived: a whole response, or a packet whose ACK was delayed."""
    side = exchanges.latest_side(waits.flow, waits.start)
    response_arrived = exchanges.has_ended(side, waits.end) & ~pick(exchanges.is_request, side, True)
    delayed_ack = waits.lone & (waits.length - waits.srtt <= LINUX_ACK_DELAY + 2 * TICK)
    return np.asarray(response_arrived | delayed_ack)


def _competition(tally: TcpTally, firings: Firings, bulk: np.ndarray, trapped: np.ndarray) -> Competition:
    busy, delivered = tally.flows["busy"], tally.flows["delivered"]
    blocks = ((firings.kind == NEEDED) | trapped) & bulk[firings.flow]
    flow = firings.flow[blocks]
    sending = busy - np.bincount(flow, firings.timer[blocks], len(bulk))
    rate = np.nan_to_num(ratio(delivered, sending)) * bulk
    waits = LossWaits(
        start=firings.armed[blocks],
        end=firings.time[blocks],
        starts_loss=firings.starts_loss[blocks],
        rate_share=rate[flow] / (rate.sum() or 1),
    )
    bulk_share = float(delivered[bulk].sum() / max(delivered.sum(), 1))
    return fit_competition(busy[bulk], bulk_share, waits, *tally.arrivals())
