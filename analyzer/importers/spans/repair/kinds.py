"""Decides which spans are visits and which are attempts. In the end the two alternate down each trace."""

from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import SpanKind
from analyzer.importers.spans.conventions import SpanOutcome
from analyzer.importers.spans.repair.table import (
    CLOCK_SLACK,
    CallDraft,
    RepairLog,
    SpanColumns,
    SpanTable,
    count_links,
)
from analyzer.trace.spans import NONE, Visibility, chain_ends, linked_values

_PHASE_NAME = (
    r"(?i)^(?:http\.(?:getconn|dns|connect|tls|headers|send|receive)|"
    r"(?:tcp|tls|dns)\.\w+|connect|DNS lookup.*)$"
)
"""The names of the client spans that some libraries make for the phases of one attempt."""


class SpanRoles(NamedTuple):
    is_visit: np.ndarray
    is_attempt: np.ndarray
    callee: np.ndarray
    """The service whose name a client span bore, where that was its callee's. Otherwise `NONE`."""


def take_as_calls(table: SpanTable, call_kind: str) -> SpanRoles:
    """Make an unrelated call of each server span, or for the `call_kind` "all", of each span."""
    spans = table.spans
    is_call = (spans.kind == SpanKind.SERVER) | (call_kind == "all")
    spans.parent[:] = NONE
    spans.kind[:] = SpanKind.CLIENT
    return SpanRoles(np.zeros(len(spans), bool), is_call, spans.service.copy())


def classify(table: SpanTable, log: RepairLog) -> SpanRoles:
    """Return each span's role: by its kind, or where it has none, by where its trace changes service."""
    spans = table.spans
    kind = spans.kind
    parent = spans.parent
    is_client = (kind == SpanKind.CLIENT) | (kind == SpanKind.PRODUCER)
    changes_service = spans.service != linked_values(spans.service, parent, NONE)
    children = count_links(parent, len(spans))

    # Some programs give a database's name to the spans of their calls to it.
    bears_callee = is_client & changes_service & (children == 0) & ~linked_values(is_client, parent, True)
    peers = table.details["peer"].gather(spans.row[bears_callee])
    bears_callee[bears_callee] = (
        peers == pl.Series(table.services).gather(spans.service[bears_callee])
    ).fill_null(True)
    callee = np.where(bears_callee, spans.service, NONE)
    spans.service[bears_callee] = spans.service[parent[bears_callee]]
    changes_service[bears_callee] = False

    remote_children = count_links(parent[changes_service & ~is_client], len(spans))
    wraps_one_call = (kind <= SpanKind.INTERNAL) & ~changes_service & (children == 1) & (remote_children == 1)
    log.count("kinds", wraps_one_call | (changes_service & (kind == SpanKind.UNKNOWN)))
    is_client |= wraps_one_call
    is_called = (kind == SpanKind.SERVER) & linked_values(is_client, parent, False)
    serves = ~is_client & (changes_service | is_called | (kind == SpanKind.CONSUMER))
    is_client &= ~_wrappers_and_phases(table, is_client, serves, log)
    return SpanRoles(serves | (changes_service & ~is_client), is_client, callee)


def _nearest_ancestor(is_wanted: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return each span's nearest ancestor that is wanted, or `NONE`."""
    top = chain_ends(np.where(is_wanted, NONE, parent))
    return linked_values(np.where(is_wanted[top], top, NONE), parent, NONE)


def _wrappers_and_phases(
    table: SpanTable, is_client: np.ndarray, serves: np.ndarray, log: RepairLog
) -> np.ndarray:
    """Return the client spans that are no attempts, since they wrap a call or time a phase of an attempt."""
    spans = table.spans
    count = len(spans)
    above = _nearest_ancestor(is_client | serves, spans.parent)
    is_inner = (
        is_client
        & linked_values(is_client, above, False)
        & (spans.service == linked_values(spans.service, above, NONE))
    )
    if not is_inner.any():
        return is_inner
    is_phase = np.zeros(count, bool)
    is_phase[is_inner] = (
        table.details["name"].gather(spans.row[is_inner]).str.contains(_PHASE_NAME).fill_null(False)
    )
    is_served = count_links(above[serves], count) > 0
    only_outer_is_served = is_served & (count_links(above[is_inner & is_served], count) == 0)
    is_phase |= is_inner & linked_values(only_outer_is_served, above, False)
    inner = np.flatnonzero(is_inner & ~is_phase)
    is_wrapper = count_links(above[inner], count) > 0
    # The timer may be the outer span's, as when the inner is a sidecar's.
    outlasts = spans.end[inner] > spans.end[above[inner]] - CLOCK_SLACK
    timed_out = inner[outlasts & (spans.outcome[above[inner]] == SpanOutcome.TIMED_OUT)]
    spans.outcome[timed_out] = SpanOutcome.TIMED_OUT
    spans.end[timed_out] = np.clip(spans.end[above[timed_out]], spans.start[timed_out], spans.end[timed_out])
    log.count("nested client spans", is_wrapper | is_phase)
    return is_wrapper | is_phase


def add_missing_parents(table: SpanTable, roles: SpanRoles, log: RepairLog) -> CallDraft:
    """Return the visits and attempts, with a visit above each attempt and an attempt between two visits."""
    spans = table.spans
    above = _nearest_ancestor(roles.is_visit | roles.is_attempt, spans.parent)
    index = np.where(roles.is_visit, roles.is_visit.cumsum(), roles.is_attempt.cumsum()) - 1
    # For every span: the visit right above it, and the attempt right above it. At most one is not `NONE`.
    spans.visit = linked_values(np.where(roles.is_visit, index, NONE), above, NONE)
    spans.attempt = linked_values(np.where(roles.is_attempt, index, NONE), above, NONE)
    visits = spans.take(np.flatnonzero(roles.is_visit))
    visits.is_invented = np.zeros(len(visits), bool)
    attempts = spans.take(np.flatnonzero(roles.is_attempt))
    attempts.callee = roles.callee[roles.is_attempt]
    attempts.shown = np.where(
        attempts.kind == SpanKind.PRODUCER, Visibility.DETACHED, Visibility.SPAN
    ).astype(np.int8)

    if len(
        orphans := np.flatnonzero(linked_values(visits.service, attempts.visit, NONE) != attempts.service)
    ):
        invented, visit_of_orphan = _visits_around(attempts.take(orphans))
        attempts.visit[orphans] = len(visits) + visit_of_orphan
        visits.extend(invented)

    below_visits = np.flatnonzero(visits.visit != NONE)
    implied = visits.take(below_visits)
    not_awaited = (implied.kind == SpanKind.CONSUMER) | (
        implied.end > visits.end[implied.visit] + CLOCK_SLACK
    )
    is_assumed = (implied.kind != SpanKind.SERVER) & (attempts.kind == SpanKind.CLIENT).any()
    implied.shown = np.select(
        [not_awaited, is_assumed], [Visibility.DETACHED, Visibility.ASSUMED], Visibility.IMPLIED
    ).astype(np.int8)
    implied.callee = implied.service
    implied.service = visits.service[implied.visit]
    visits.attempt[below_visits] = len(attempts) + np.arange(len(below_visits))
    attempts.extend(implied)

    # In a trace that has its root, a span whose parent is missing is a fragment, and no further request.
    is_top = visits.attempt == NONE
    lacks_parent = is_top & (visits.parent_id != 0)
    visits.entry = is_top.copy()
    if lacks_parent.any():
        visits.entry[lacks_parent] = ~np.isin(
            visits.trace[lacks_parent], visits.trace[is_top & ~lacks_parent]
        )
    log.count("missing parents", lacks_parent | (visits.is_invented & ~is_top))
    return CallDraft(visits, attempts, table)


def _visits_around(attempts: SpanColumns) -> tuple[SpanColumns, np.ndarray]:
    """Return a visit for each set of attempts that name one parent, and the visit of each attempt."""
    if_root = np.where(attempts.parent_id == 0, np.arange(len(attempts)), NONE)
    keys = pl.DataFrame([attempts.trace, attempts.parent_id, attempts.service, if_root], orient="col")
    _, first, visit = np.unique(keys.hash_rows().to_numpy(), return_index=True, return_inverse=True)
    visits = attempts.take(first)
    np.minimum.at(visits.start, visit, attempts.start)
    np.maximum.at(visits.end, visit, attempts.end)
    visits.is_invented = np.ones(len(visits), bool)
    visits.outcome[:] = SpanOutcome.UNSTATED
    return visits, visit
