"""Several traces as one: on one clock, in time order, and with each sender under a name of its own."""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import PurePath

import numpy as np

from analyzer.support.errors import InputError
from analyzer.support.units import plural, show_duration
from analyzer.trace.clocks import EARLIEST_DATE
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, in_batches, in_time_order, order_nodes, renumbering

_KEPT_IF_AGREED: tuple[str, ...] = ("stack", "loss_probes", "server", "buffer", "sharing", "utc_offset")
_KEPT_IF_AGREED += ("timer", "ordered_window", "source_format")


@dataclass
class _Part:
    """One input, what a first reading showed of it, and how it is changed."""

    trace: Trace
    start: float = np.inf
    end: float = np.inf
    rows: int = 0
    after_end: int = 0
    events: set[int] = field(default_factory=set)
    seqs: tuple[int, int] | None = None
    """The least and the greatest of its transmissions."""
    shift: float = 0.0
    seq_shift: int = 0
    renamed: dict[str, str] = field(default_factory=dict)

    @property
    def span(self) -> tuple[float, float]:
        return self.start + self.shift, self.end + self.shift

    @property
    def nodes(self) -> list[str]:
        return [self.renamed.get(name, name) for name in self.trace.nodes]


def merge(traces: Sequence[Trace]) -> Trace:
    parts = [in_time_order(trace, _survey) for trace in traces]
    warnings = [f"{trace.name}: {text}" for trace in traces for text in trace.warnings]
    origin = _align_clocks(parts, warnings)
    parts.sort(key=lambda part: (part.span, part.trace.name))
    _refuse_other_links(parts)
    _separate_senders(parts, warnings)
    metadata = _merged_metadata(parts, warnings)
    name = parts[0].trace.name
    nodes = order_nodes((node for part in parts for node in part.nodes), name)
    servers = order_nodes((server for trace in traces for server in trace.servers), name)
    endpoints = order_nodes((endpoint for trace in traces for endpoint in trace.endpoints), name)
    end = make_rows(np.array([max(part.span[1] for part in parts)]), np.array([Event.END]))

    def read() -> Iterator[Rows]:
        yield from _interleaved([_adjusted(part, nodes, servers, endpoints) for part in parts])
        yield end

    skipped = sum((Counter(trace.skipped) for trace in traces), Counter[str]())
    skipped += Counter({"rows after the end row": sum(part.after_end for part in parts)})
    fluid, rows = all(trace.fluid for trace in traces), sum(part.rows for part in parts) + 1
    return Trace(
        name,
        nodes,
        fluid,
        rows,
        read,
        metadata,
        dict(skipped),
        tuple(warnings),
        origin,
        servers,
        endpoints,
        any(trace.dated for trace in traces),
    )


def _survey(trace: Trace) -> _Part:
    part, last = _Part(trace), -np.inf
    for rows in trace.batches():
        ends = rows.event == int(Event.END)
        part.start, last = min(part.start, float(rows.time[0])), float(rows.time[-1])
        part.end = float(rows.time[ends].min(initial=part.end))
        part.rows += int(np.count_nonzero(~ends & (rows.time <= part.end)))
        part.after_end += int(np.count_nonzero(rows.time > part.end))
        part.events.update(np.flatnonzero(np.bincount(rows.event)).tolist())
        if len(seqs := rows.seq[rows.event == int(Event.TX)]):
            known = (int(seqs.min()), int(seqs.max()), *(part.seqs or ()))
            part.seqs = min(known), max(known)
    part.end = min(part.end, last)
    return part


def _align_clocks(parts: list[_Part], warnings: list[str]) -> float:
    """Set each part's shift, and return the merged trace's origin."""
    dated = [part for part in parts if part.trace.origin + part.start >= EARLIEST_DATE]
    first = min(dated or parts, key=lambda part: part.trace.origin + part.start)
    origin = first.trace.origin
    for part in parts:
        part.shift = part.trace.origin - origin
        if dated and part.trace.origin + part.start < EARLIEST_DATE:
            part.shift = first.start - part.start
            warnings.append(
                f"{part.trace.name} has no dates, so it was taken to start with {first.trace.name}. If it "
                "did not, the order of their rows is wrong."
            )
    reached = first.span[1]
    for part in sorted(parts, key=lambda part: part.span):
        start, end = part.span
        if start - reached > max(end - start, reached - first.start):
            warnings.append(
                f"{part.trace.name} starts {show_duration(start - reached)} after the files before it end. "
                "If they were recorded together, their clocks disagree; if not, analyse them one by one."
            )
        reached = max(reached, end)
    return origin


def _refuse_other_links(parts: list[_Part]) -> None:
    """A file without transmissions may add to the others' senders, but a fluid log stands alone."""
    senders = {name for part in parts if not part.trace.fluid for name in part.trace.nodes}
    link_until, described_by = -np.inf, ""
    for part in parts:
        if part.trace.fluid and Event.RATE in part.events and not senders.issuperset(part.trace.nodes):
            cause = "a fluid log describes a whole link, so it cannot be merged; analyse it by itself"
            raise InputError(part.trace.name, cause)
        if Event.CAPACITY in part.events:
            if part.span[0] < link_until:
                cause = f"both it and {described_by} give the link's capacity for the same time"
                raise InputError(part.trace.name, cause)
            link_until, described_by = part.span[1], part.trace.name


def _separate_senders(parts: list[_Part], warnings: list[str]) -> None:
    """A name that sends in two files is one node if the files follow one another, and two if they overlap."""
    senders: dict[str, list[_Part]] = defaultdict(list)
    for part in parts:
        for name in () if part.trace.fluid else part.trace.nodes:
            senders[name].append(part)
    clashes = [name for name, own in senders.items() if any(b.span[0] < a.span[1] for a, b in pairwise(own))]
    files = Counter(PurePath(part.trace.name).name for part in parts)
    for name in clashes:
        for part in senders[name]:
            file = PurePath(part.trace.name).name
            label = (file if files[file] == 1 else part.trace.name).encode(errors="replace").decode()
            part.renamed[name] = f"{name} ({label})"
    if clashes:
        warnings.append(
            f"{plural(len(clashes), 'node name')} sent in files that overlap in time, and became separate "
            f"nodes such as {senders[clashes[0]][0].renamed[clashes[0]]}. If the files show the same "
            "traffic, it is now counted twice."
        )
    highest: dict[str, int] = {}
    for part in parts:  # A node that continues in a file that numbers afresh must not reuse a seq.
        if part.seqs:
            used = max((highest[name] for name in part.nodes if name in highest), default=None)
            if used is not None and part.seqs[0] <= used and used + part.seqs[1] - part.seqs[0] < 2**62:
                part.seq_shift = used + 1 - part.seqs[0]
            highest.update(dict.fromkeys(part.nodes, part.seqs[1] + part.seq_shift))


def _merged_metadata(parts: list[_Part], warnings: list[str]) -> Metadata:
    """What the files state, where they agree."""
    metadata: Metadata = {}
    stated = [part.trace.metadata for part in parts if not part.trace.fluid]
    for key in ("protocol", "base_delay"):
        values = {each.get(key) for each in stated}
        if len(values) == 1 and None not in values:
            metadata[key] = values.pop()
        elif len(values) > 1 and "tcp" in values:
            warnings.append("TCP was merged with other traffic, so it is read as a timer on each segment.")
        elif len(values) > 1 and key == "base_delay":
            warnings.append("The files do not all state the same base delay, so none is stated.")
    for key in _KEPT_IF_AGREED:
        if stated and key in stated[0] and all(each.get(key) == stated[0][key] for each in stated):
            metadata[key] = stated[0][key]
    if "protocol" in metadata and (messages := [each["messages"] for each in stated if "messages" in each]):
        metadata["messages"] = dict(ChainMap(*messages))
    if guessed := sum(each.get("guessed_resends", 0) for each in stated):
        metadata["guessed_resends"] = guessed
    if stated and all(each.get("traffic") == "requests" for each in stated):
        metadata |= _of_requests(stated, warnings)
    unknown = {
        part.renamed.get(name, name)
        for part in parts
        for name in part.trace.metadata.get("unknown_timers", ())
    }
    if unknown:
        metadata["unknown_timers"] = sorted(unknown)
    if distant := sorted({host for each in stated for host in each.get("distant_hosts", ())}):
        metadata["distant_hosts"] = distant
    nodes: dict[str, Metadata] = {}
    disputed = set()
    for part in parts:
        for name, entry in part.trace.metadata.get("nodes", {}).items():
            if nodes.setdefault(node := part.renamed.get(name, name), entry) != entry:
                disputed.add(node)
    if disputed:
        count = plural(len(disputed), "node")
        warnings.append(f"The files disagree on the parameters of {count}: none are stated.")
    if agreed := {name: entry for name, entry in nodes.items() if name not in disputed}:
        metadata["nodes"] = agreed
    return metadata


def _of_requests(stated: list[Metadata], warnings: list[str]) -> Metadata:
    """The merged log claims only what holds for each of its parts."""
    methods = {each.get("retries", "none") for each in stated}
    metadata: Metadata = {"traffic": "requests", "retries": min(methods, key=lambda way: (way == "id", way))}
    sized = {each.get("sized", True) for each in stated}
    if False in sized:
        metadata["sized"] = False
    if not all(each.get("timeouts_shown", True) for each in stated):
        metadata["timeouts_shown"] = False
    if step := max(each.get("time_step", 0) for each in stated):
        metadata["time_step"] = step
    if rates := [each["sample_rate"] for each in stated if "sample_rate" in each]:
        metadata["sample_rate"] = min(rates)
    if len(sized) > 1:
        warnings.append("Only some of the files give sizes, so requests are counted and not bytes.")
    if formats := sorted({each["source_format"] for each in stated if "source_format" in each}):
        metadata["source_format"] = ", ".join(formats)
    if spots := list(dict.fromkeys(spot for each in stated for spot in each.get("blind_spots", ()))):
        metadata["blind_spots"] = spots
    return metadata


def _adjusted(
    part: _Part, nodes: Sequence[str], servers: Sequence[str], endpoints: Sequence[str]
) -> Iterator[tuple[Rows, float]]:
    """The part's batches as they go into the merged trace, each with a time that no later row precedes."""
    numbers = renumbering(part.nodes, nodes)
    places, asked = renumbering(part.trace.servers, servers), renumbering(part.trace.endpoints, endpoints)
    left = part.rows
    for batch in part.trace.batches():
        rows = batch.take((batch.event != int(Event.END)) & (batch.time <= part.end))
        if len(rows.time):
            left -= len(rows.time)
            seq, retry_of = (
                np.where(each == NO_SEQ, NO_SEQ, each + part.seq_shift) for each in (rows.seq, rows.retry_of)
            )
            rows = rows._replace(
                time=rows.time + part.shift,
                node=numbers[rows.node],
                seq=seq,
                retry_of=retry_of,
                server=places[rows.server],
                endpoint=asked[rows.endpoint],
            )
            yield rows, float(rows.time[-1]) if left else np.inf


def _interleaved(sources: list[Iterator[tuple[Rows, float]]]) -> Iterator[Rows]:
    waiting = [(*first, source) for source in sources if (first := next(source, None))]
    while waiting:
        horizon = min(settled for _, settled, _ in waiting)
        ready, rest = [], []
        for rows, settled, source in waiting:
            count = int(rows.time.searchsorted(horizon, "right"))
            ready.append(rows.take(slice(count)))
            if count < len(rows.time):
                rest.append((rows.take(slice(count, None)), settled, source))
            elif more := next(source, None):
                rest.append((*more, source))
        rows, waiting = concatenate(ready), rest
        yield from in_batches(rows.take(np.argsort(rows.time, kind="stable")))
