"""Merges several traces into one: on one clock, in time order, and with a distinct name for each sender."""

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

_KEPT_IF_AGREED = "stack loss_probes server buffer sharing utc_offset timer ordered_window source_format"
_LARGEST_SEQ = 2**62

_BoundedBatches = Iterator[tuple[Rows, float]]
"""Batches in time order, each with a time that no row of a later batch precedes."""


@dataclass
class _MergedInput:
    """One of the traces, what a first reading showed of it, and how the merge changes it."""

    trace: Trace
    start: float = np.inf
    end: float = np.inf
    rows: int = 0
    rows_after_end: int = 0
    events: set[int] = field(default_factory=set)
    seq_range: tuple[int, int] | None = None
    time_shift: float = 0.0
    seq_shift: int = 0
    renamed: dict[str, str] = field(default_factory=dict)

    @property
    def shifted_start(self) -> float:
        return self.start + self.time_shift

    @property
    def shifted_end(self) -> float:
        return self.end + self.time_shift

    def new_name(self, node: str) -> str:
        return self.renamed.get(node, node)

    @property
    def nodes(self) -> list[str]:
        return list(map(self.new_name, self.trace.nodes))


def merge(traces: Sequence[Trace]) -> Trace:
    parts = [in_time_order(trace, _survey) for trace in traces]
    warnings = [f"{trace.name}: {text}" for trace in traces for text in trace.warnings]
    origin = _align_clocks(parts, warnings)
    parts.sort(key=lambda part: (part.shifted_start, part.shifted_end, part.trace.name))
    _warn_of_gaps(parts, warnings)
    _refuse_second_link(parts)
    _rename_clashing_senders(parts, warnings)
    _keep_seqs_distinct(parts)
    name = parts[0].trace.name
    nodes = order_nodes((node for part in parts for node in part.nodes), name)
    servers = order_nodes((server for trace in traces for server in trace.servers), name)
    endpoints = order_nodes((endpoint for trace in traces for endpoint in trace.endpoints), name)
    end_row = make_rows(np.array([max(part.shifted_end for part in parts)]), np.array([Event.END]))

    def read() -> Iterator[Rows]:
        yield from _interleaved([_adjusted_batches(part, nodes, servers, endpoints) for part in parts])
        yield end_row

    skipped = sum((Counter(trace.skipped) for trace in traces), Counter[str]())
    skipped += Counter({"rows after the end row": sum(part.rows_after_end for part in parts)})
    metadata = _merged_metadata(parts, warnings) | _node_metadata(parts, warnings)
    return Trace(
        name=name,
        nodes=nodes,
        fluid=all(trace.fluid for trace in traces),
        rows=sum(part.rows for part in parts) + 1,
        read=read,
        metadata=metadata,
        skipped=dict(skipped),
        warnings=tuple(warnings),
        origin=origin,
        servers=servers,
        endpoints=endpoints,
        dated=any(trace.dated for trace in traces),
    )


def _survey(trace: Trace) -> _MergedInput:
    part = _MergedInput(trace)
    last_time = -np.inf
    for rows in trace.batches():
        is_end = rows.event == int(Event.END)
        last_time = float(rows.time[-1])
        part.start = min(part.start, float(rows.time[0]))
        part.end = float(rows.time[is_end].min(initial=part.end))
        part.rows += int(np.count_nonzero(~is_end & (rows.time <= part.end)))
        part.rows_after_end += int(np.count_nonzero(rows.time > part.end))
        part.events.update(np.flatnonzero(np.bincount(rows.event)).tolist())
        if len(seqs := rows.seq[rows.event == int(Event.TX)]):
            extremes = (int(seqs.min()), int(seqs.max()), *(part.seq_range or ()))
            part.seq_range = min(extremes), max(extremes)
    part.end = min(part.end, last_time)
    return part


def _align_clocks(parts: list[_MergedInput], warnings: list[str]) -> float:
    """Set each part's `time_shift`, and return the merged trace's origin."""

    def absolute_start(part: _MergedInput) -> float:
        return part.trace.origin + part.start

    dated = [part for part in parts if absolute_start(part) >= EARLIEST_DATE]
    first = min(dated or parts, key=absolute_start)
    for part in parts:
        part.time_shift = part.trace.origin - first.trace.origin
        if dated and absolute_start(part) < EARLIEST_DATE:
            part.time_shift = first.start - part.start
            warnings.append(
                f"{part.trace.name} has no dates, so it was taken to start with {first.trace.name}. If it "
                "did not, the order of their rows is wrong."
            )
    return first.trace.origin


def _warn_of_gaps(parts: list[_MergedInput], warnings: list[str]) -> None:
    """Warn of a gap that is longer than both the part after it and all that came before."""
    covered_until = parts[0].shifted_end
    for part in parts:
        gap = part.shifted_start - covered_until
        if gap > max(part.end - part.start, covered_until - parts[0].shifted_start):
            warnings.append(
                f"{part.trace.name} starts {show_duration(gap)} after the files before it end. "
                "If they were recorded together, their clocks disagree; if not, analyse them one by one."
            )
        covered_until = max(covered_until, part.shifted_end)


def _refuse_second_link(parts: list[_MergedInput]) -> None:
    """A file without transmissions may add to the others' senders, but a fluid log stands alone."""
    senders = {name for part in parts if not part.trace.fluid for name in part.trace.nodes}
    with_capacity = [part for part in parts if Event.CAPACITY in part.events]
    for part in parts:
        if part.trace.fluid and Event.RATE in part.events and not senders.issuperset(part.trace.nodes):
            cause = "a fluid log describes a whole link, so it cannot be merged; analyse it by itself"
            raise InputError(part.trace.name, cause)
    for earlier, later in pairwise(with_capacity):
        if later.shifted_start < earlier.shifted_end:
            cause = f"both it and {earlier.trace.name} give the link's capacity for the same time"
            raise InputError(later.trace.name, cause)


def _rename_clashing_senders(parts: list[_MergedInput], warnings: list[str]) -> None:
    """A name that sends in two files is one node if the files follow one another, and two if they overlap."""
    parts_of: dict[str, list[_MergedInput]] = defaultdict(list)
    for part in parts:
        for name in () if part.trace.fluid else part.trace.nodes:
            parts_of[name].append(part)
    clashes = [
        name
        for name in parts_of
        if any(later.shifted_start < earlier.shifted_end for earlier, later in pairwise(parts_of[name]))
    ]
    file_names = Counter(PurePath(part.trace.name).name for part in parts)
    for name in clashes:
        for part in parts_of[name]:
            file_name = PurePath(part.trace.name).name
            label = (
                (file_name if file_names[file_name] == 1 else part.trace.name)
                .encode(errors="replace")
                .decode()
            )
            part.renamed[name] = f"{name} ({label})"
    if clashes:
        warnings.append(
            f"{plural(len(clashes), 'node name')} sent in files that overlap in time, and became separate "
            f"nodes such as {parts_of[clashes[0]][0].renamed[clashes[0]]}. If the files show the same "
            "traffic, it is now counted twice."
        )


def _keep_seqs_distinct(parts: list[_MergedInput]) -> None:
    """Set each part's `seq_shift`, so that a node that goes on in another file reuses no seq."""
    last_seq: dict[str, int] = {}
    for part in parts:
        if part.seq_range:
            least, greatest = part.seq_range
            used = max((last_seq[name] for name in part.nodes if name in last_seq), default=None)
            if used is not None and least <= used and used + greatest - least < _LARGEST_SEQ:
                part.seq_shift = used + 1 - least
            last_seq.update(dict.fromkeys(part.nodes, greatest + part.seq_shift))


def _merged_metadata(parts: list[_MergedInput], warnings: list[str]) -> Metadata:
    """Return what the files state of the traffic as a whole, where they agree."""
    metadata: Metadata = {}
    stated = [part.trace.metadata for part in parts if not part.trace.fluid]
    for key in ("protocol", "base_delay"):
        values = {file.get(key) for file in stated}
        if len(values) == 1 and None not in values:
            metadata[key] = values.pop()
        elif len(values) > 1 and "tcp" in values:
            warnings.append("TCP was merged with other traffic, so it is read as a timer on each segment.")
        elif len(values) > 1 and key == "base_delay":
            warnings.append("The files do not all state the same base delay, so none is stated.")
    for key in _KEPT_IF_AGREED.split():
        if stated and key in stated[0] and all(file.get(key) == stated[0][key] for file in stated):
            metadata[key] = stated[0][key]
    if "protocol" in metadata and (messages := [file["messages"] for file in stated if "messages" in file]):
        metadata["messages"] = dict(ChainMap(*messages))
    if guessed := sum(file.get("guessed_resends", 0) for file in stated):
        metadata["guessed_resends"] = guessed
    if distant := sorted({host for file in stated for host in file.get("distant_hosts", ())}):
        metadata["distant_hosts"] = distant
    if stated and all(file.get("traffic") == "requests" for file in stated):
        metadata |= _request_metadata(stated, warnings)
    return metadata


def _node_metadata(parts: list[_MergedInput], warnings: list[str]) -> Metadata:
    """Return what the files state of their nodes, under the new names, where they agree."""
    nodes: dict[str, Metadata] = {}
    disputed = set()
    unknown_timers: set[str] = set()
    for part in parts:
        unknown_timers.update(map(part.new_name, part.trace.metadata.get("unknown_timers", ())))
        for name, parameters in part.trace.metadata.get("nodes", {}).items():
            if nodes.setdefault(part.new_name(name), parameters) != parameters:
                disputed.add(part.new_name(name))
    if disputed:
        warnings.append(
            f"The files disagree on the parameters of {plural(len(disputed), 'node')}: none are stated."
        )
    agreed = {name: parameters for name, parameters in nodes.items() if name not in disputed}
    return {
        key: value for key, value in (("unknown_timers", sorted(unknown_timers)), ("nodes", agreed)) if value
    }


def _request_metadata(stated: list[Metadata], warnings: list[str]) -> Metadata:
    """Return only what holds for each of the merged logs of requests."""
    methods = {file.get("retries", "none") for file in stated}
    weakest = next(method for method in ("none", "number", "id") if method in methods)
    metadata: Metadata = {"traffic": "requests", "retries": weakest}
    for key in ("sized", "timeouts_shown"):
        if not all(file.get(key, True) for file in stated):
            metadata[key] = False
    if len({file.get("sized", True) for file in stated}) > 1:
        warnings.append("Only some of the files give sizes, so requests are counted and not bytes.")
    if step := max(file.get("time_step", 0) for file in stated):
        metadata["time_step"] = step
    if rates := [file["sample_rate"] for file in stated if "sample_rate" in file]:
        metadata["sample_rate"] = min(rates)
    if formats := sorted({file["source_format"] for file in stated if "source_format" in file}):
        metadata["source_format"] = ", ".join(formats)
    if spots := list(dict.fromkeys(spot for file in stated for spot in file.get("blind_spots", ()))):
        metadata["blind_spots"] = spots
    return metadata


def _adjusted_batches(
    part: _MergedInput, nodes: Sequence[str], servers: Sequence[str], endpoints: Sequence[str]
) -> _BoundedBatches:
    """Yield the part's rows with the times, seqs and numbers that they have in the merged trace."""
    node_numbers = renumbering(part.nodes, nodes)
    server_numbers = renumbering(part.trace.servers, servers)
    endpoint_numbers = renumbering(part.trace.endpoints, endpoints)
    rows_left = part.rows
    for batch in part.trace.batches():
        rows = batch.take((batch.event != int(Event.END)) & (batch.time <= part.end))
        if len(rows.time):
            rows_left -= len(rows.time)
            rows = rows._replace(
                time=rows.time + part.time_shift,
                node=node_numbers[rows.node],
                seq=np.where(rows.seq == NO_SEQ, NO_SEQ, rows.seq + part.seq_shift),
                retry_of=np.where(rows.retry_of == NO_SEQ, NO_SEQ, rows.retry_of + part.seq_shift),
                server=server_numbers[rows.server],
                endpoint=endpoint_numbers[rows.endpoint],
            )
            yield rows, float(rows.time[-1]) if rows_left else np.inf


def _interleaved(sources: list[_BoundedBatches]) -> Iterator[Rows]:
    current = [(*first, source) for source in sources if (first := next(source, None))]
    while current:
        horizon = min(bound for _, bound, _ in current)
        ready = []
        remaining = []
        for rows, bound, source in current:
            count = int(rows.time.searchsorted(horizon, "right"))
            ready.append(rows.take(slice(count)))
            if count < len(rows.time):
                remaining.append((rows.take(slice(count, None)), bound, source))
            elif following := next(source, None):
                remaining.append((*following, source))
        current = remaining
        rows = concatenate(ready)
        yield from in_batches(rows.take(np.argsort(rows.time, kind="stable")))
