"""Makes a trace of the attempts that were collected, and warns of what was odd about them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.attempts.collector import AttemptCollector
from analyzer.importers.attempts.duplicates import find_duplicates
from analyzer.importers.attempts.endpoints import POOLED
from analyzer.importers.attempts.retries import NO_PREVIOUS, RetryLinker
from analyzer.importers.attempts.rows import AttemptSpool, SpooledAttempts
from analyzer.importers.attempts.timers import UNKNOWN_TIMER, TimerCensus, TimerNodes
from analyzer.importers.attempts.unnamed_servers import assign_unnamed_servers
from analyzer.importers.options import LOOKS_SAMPLED
from analyzer.importers.tables.notes import Occurrences
from analyzer.importers.tables.roles import OUTCOME_ROLES
from analyzer.support import limits, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.spool import Columns
from analyzer.support.threads import prefetch
from analyzer.support.units import plural, show_duration
from analyzer.trace.clocks import epoch_unit
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace, order_nodes, renumbering

_NAME_THE_TIMER = (
    "add a column for the timer's length, such as timeout_ms, or name it with --column timeout=NAME"
)
_UNLINKED = {"attempt": "retries with no earlier attempt", "request_id": "requests that repeat an id"}


def build_trace(log: AttemptCollector) -> Trace:
    log.finish()
    if not log.count:
        skipped = " and ".join(log.notes.skipped)
        raise InputError(log.name, f"it has only {skipped}" if skipped else "it holds no request")
    _decide_timeout_ends(log)
    ids = log.first_file.layout.columns.get("request_id")
    linker = RetryLinker(ids_are_vague=ids is not None and ids.vague and not log.rows_with_retries)
    timers = TimerCensus()
    origin = None if log.time_type == pl.Float64 else log.sorter.earliest  # Dates are in nanoseconds.
    dated = origin is None and epoch_unit(log.sorter.earliest) == "s"
    endpoints, endpoint_numbers = _name_endpoints(log)
    spool = AttemptSpool(log.name, log.timeout_ends.are_replies, whole_nanoseconds=origin is not None)
    guessed_timers = 0
    windows = (
        _prepare_window(log, columns, origin, endpoint_numbers)
        for columns in log.sorter.windows(list(log.clients))
    )
    with progress.task("Linking retries", log.count) as advance:
        for window in prefetch(windows):
            window = linker.link(window.with_columns(seq=spool.attempts + np.arange(len(window))))
            log.sampling.observe_requests(window)
            timers.observe(
                window.filter(pl.col("retry_of") == NO_PREVIOUS, pl.col("request_timer").is_not_nan())
            )
            spool.append(window)
            guessed_timers += int(window["guessed"].sum())
            advance(len(window))
    del log.sorter
    _warn(log, linker, guessed_timers)
    clients = list(log.clients)
    splits = timers.split_clients(clients, log.timeout_ends.slowest_answers())
    nodes = order_nodes([*clients, *(name for split in splits.values() for name in split.names)], log.name)
    servers = order_nodes(log.servers, log.name)
    metadata = _metadata(log, linker) | _timer_metadata(log, timers, splits, endpoints)
    return Trace(
        name=log.name,
        nodes=nodes,
        fluid=False,
        rows=spool.trace_rows,
        read=SpooledAttempts(
            windows=spool.windows,
            node_of_client=renumbering(clients, nodes),
            splits={client: (split, renumbering(split.names, nodes)) for client, split in splits.items()},
            server_numbers=renumbering(list(log.servers), servers),
            usual_size=log.usual_size,
        ),
        metadata=metadata,
        skipped=dict(log.notes.skipped),
        warnings=log.notes.warnings,
        origin=(origin or 0) / 10**9,
        servers=servers,
        endpoints=endpoints,
        dated=dated,
    )


def _name_endpoints(log: AttemptCollector) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the trace's endpoints, and the index among them of each number that the collector gave."""
    names, pooled = log.endpoints.names()
    for template in log.endpoints.unused_templates.values():
        known = f"its endpoints are {quoted(sorted(set(names)), 300)}" if names else "it has no paths"
        raise InputError(log.name, f"no request's path fits {quoted(template)}; {known}", "--route")
    if set(names) == {POOLED}:  # No two rows agree, so the column names no endpoints.
        names = [""] * len(names)
    elif pooled:
        log.notes.warn(
            f"it has more endpoints than the limit of {limits.ENDPOINTS}, so the {pooled:,} rarest are "
            f"pooled as {POOLED}; if some differ only in an id, name their route, as in "
            "--route '/users/{id}'"
        )
    endpoints = order_nodes(filter(None, names), log.name)
    return endpoints, renumbering(names, endpoints)


def _decide_timeout_ends(log: AttemptCollector) -> None:
    """Settle whether the end of a timed-out attempt is a late reply, and warn unless that is plain."""
    stated = log.first_file.layout.end_meaning
    log.timeout_ends.are_replies = stated == "reply"
    is_open = (
        any(file.facts.ends_may_be_replies for file in log.files) and "cancelled" not in log.linking_columns
    )
    if stated or not is_open or not log.timeouts_with_end:
        return
    if (are_replies := log.timeout_ends.look_like_replies()) is None:
        return
    log.timeout_ends.are_replies = are_replies
    meanings = {"gave_up": "the moment the client gave up", "reply": "a reply that came after the timeout"}
    taken, other = ("reply", "gave_up") if are_replies else ("gave_up", "reply")
    flag = log.first_file.column_flag(other, log.end_role)
    text = f"timed out and is read as {meanings[taken]}; if it is {meanings[other]}, pass {flag}"
    log.notes.warn(text, log.timeouts_with_end)


def _prepare_window(
    log: AttemptCollector, columns: Columns, origin: float | None, endpoint_numbers: np.ndarray
) -> pl.DataFrame:
    """Return a window of the sorter with all the columns that `RetryLinker` needs but `seq`."""
    columns = _without_duplicates(log, columns)
    log.sampling.observe_starts(columns["start"])
    if origin is not None:
        columns["start"] = (columns["start"] - origin) / 1e9
    count = len(columns["start"])
    columns.setdefault("cancelled", np.zeros(count, bool))
    if "request_id" in log.linking_columns:
        columns.setdefault("request_id", np.zeros(count, np.uint64))
    if "attempt" in log.linking_columns:
        numbers = columns.get("attempt", np.zeros(count, np.int16))
        columns["attempt"] = np.maximum(numbers - log.first_attempt_number, 0)
    window = pl.DataFrame(columns, nan_to_null=True)
    if not log.timeout_ends.are_replies:
        window = log.reclassifier.corrected(window)
    window = assign_unnamed_servers(window).with_columns(endpoint=endpoint_numbers.take(columns["endpoint"]))
    window = log.timeout_ends.with_firing_times(window)
    if window["guessed"].any() and len(untimed := window.filter("guessed", pl.col("fired").is_null())):
        cause = f"it does not show when the timer fired; {_NAME_THE_TIMER}"
        raise InputError(log.name, cause, log.place(untimed["line"][0], log.end_role))
    stated = ["timer"] if "timer" in columns else []
    guess = None if log.timeout_ends.bound_timers() else UNKNOWN_TIMER
    observed = pl.when("guessed").then(guess).otherwise("fired")
    return window.with_columns(
        until=pl.col("start") + pl.coalesce("fired", "latency", 0.0),
        request_timer=pl.coalesce(*stated, observed, np.nan),
    )


def _without_duplicates(log: AttemptCollector, columns: Columns) -> Columns:
    layout = log.first_file.layout
    ids = layout.columns.get("request_id")
    duplicates = find_duplicates(
        columns, ids_are_unique=ids is not None and not ids.vague and not layout.ids_repeat
    )
    if not len(duplicates):
        return columns
    lines = np.unique(columns["line"][duplicates])
    log.notes.skip("rows that repeat others", len(lines))
    text = "repeats an earlier row, as where two parts of a log overlap, and counts once"
    log.notes.warn(text, Occurrences(log.place(int(lines[0])), len(lines)))
    return {name: np.delete(column, duplicates) for name, column in columns.items()}


def _warn(log: AttemptCollector, linker: RetryLinker, guessed_timers: int) -> None:
    for role, (line, count) in linker.unlinked.items():
        if role == "attempt" or not log.first_file.layout.ids_repeat:
            text = f"is among the {_UNLINKED[role]}, which are kept as new requests"
            log.notes.warn(text, Occurrences(f"{log.place(line, role)}: this", count))
    for timer, count in log.reclassifier.found_timeouts.items():
        if count:
            log.notes.warn(
                f"{plural(count, 'failure')} with no reply ended after about {show_duration(timer)}. "
                "Only a timer does that, so they are read as timeouts"
            )
    if count := log.reclassifier.relayed_504s:
        log.notes.warn(
            f"{count:,} of its 504s came sooner than some answers, so they are read as failures that the "
            "proxy passed on"
        )
    for status in log.options.answered:
        if not any(status in file.facts.answered_statuses for file in log.files):
            log.notes.warn(f"no request has the status {quoted(status)} that --answered names")
    if guessed_timers:
        where = "just after the client's slowest reply in time"
        if log.timeouts_with_end and not log.timeout_ends.are_replies:
            where = "where the client's other timeouts are"
        timeouts = plural(guessed_timers, "timeout")
        cause = f"{timeouts} of unknown timer: the log does not show when the timer fired"
        log.notes.warn(f"{cause}, so it is put {where}; {_NAME_THE_TIMER}")


def _metadata(log: AttemptCollector, linker: RetryLinker) -> Metadata:
    columns = log.first_file.layout.columns
    metadata = {key: value for file in reversed(log.files) for key, value in file.metadata.items()}
    metadata |= {"traffic": "requests", "retries": linker.method}
    has_no_zone = log.time_type == pl.Datetime("ns")
    if metadata.setdefault("utc_offset", None if has_no_zone else 0) == 0:
        del metadata["utc_offset"]
    if log.total_weight > log.count:
        metadata["sample_rate"] = log.count / log.total_weight
    elif (sign := log.sampling.sign(linker)) and "sample_rate" not in columns:
        metadata["looks_sampled"] = True
        log.notes.warn(
            f"{LOOKS_SAMPLED}: {sign}. The true load would be higher than the answers assume. "
            "Pass --sample-rate, which is 1 for a whole log, or give each row a sample_rate"
        )
    if log.usual_size is None:
        metadata["sized"] = False
    if not any(file.layout.is_tool_log or file.facts.shows_outcomes for file in log.files):
        metadata["timeouts_shown"] = False
        empty = [quoted(columns[role].header) for role in OUTCOME_ROLES if role in columns]
        cause = f"the column {empty[0]} is empty" if empty else "no column says which requests timed out"
        step = "if a column says so, name it with --column timed_out=NAME"
        log.notes.warn(f"{cause}, so the log cannot show whether any timer fired; {step}")
    return metadata


def _timer_metadata(
    log: AttemptCollector, timers: TimerCensus, splits: dict[int, TimerNodes], endpoints: Sequence[str]
) -> Metadata:
    """Return the timeouts that the table states for each node, and the nodes whose timers are unknown."""
    clients = list(log.clients)
    nodes = {name: dict(entry) for name, entry in log.first_file.metadata.get("nodes", {}).items()}
    for client, stated in sorted(timers.stated_by_client().items()):
        if client in splits:
            for timer, name in zip(*splits[client], strict=True):
                if timer in stated:
                    nodes.setdefault(name, {})["timeout"] = timer
        elif len(stated) == 1:
            nodes.setdefault(clients[client], {})["timeout"] = stated[0]
    for client, endpoint, timer in timers.stated_by_endpoint():
        if client not in splits and "timeout" not in nodes.get(clients[client], {}):
            nodes.setdefault(clients[client], {}).setdefault("timeouts", {})[endpoints[endpoint]] = timer
    if splits:
        client, split = next(iter(splits.items()))
        lengths = (
            "an unknown time" if timer == UNKNOWN_TIMER else show_duration(timer) for timer in split.timers
        )
        others = f", and {plural(len(splits) - 1, 'more client')} likewise" if len(splits) > 1 else ""
        log.notes.warn(
            f"{quoted(clients[client])} has several timers, of {' and '.join(lengths)}{others}. "
            "Each timer is shown as a client of its own, and requests that show no timer stay under the "
            "plain name"
        )
    unknown = [
        splits[client].names[0] if client in splits else clients[client]
        for client in timers.unknown_clients()
    ]
    return {key: value for key, value in (("nodes", nodes), ("unknown_timers", sorted(unknown))) if value}
