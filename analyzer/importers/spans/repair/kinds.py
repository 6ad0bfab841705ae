"""Which spans are visits and which are attempts. In the end the two alternate down each trace."""

from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import Kind, Said
from analyzer.importers.spans.repair.table import SLACK, Columns, Draft, Repairs, Table, tally
from analyzer.trace.spans import NONE, Shown, of, tops

_PHASES = (
    r"(?i)^(?:http\.(?:getconn|dns|connect|tls|headers|send|receive)|(?:tcp|tls|dns)\.\w+|connect|DNS "
    r"lookup.*)$"
)
"""Names of the client spans that some libraries make for the phases of one attempt."""


class Roles(NamedTuple):
    visit: np.ndarray
    attempt: np.ndarray
    callee: np.ndarray
    """Where a client span bears its callee's name, or else NONE."""


def as_calls(table: Table, only: str) -> Roles:
    spans = table.spans
    chosen = (spans.kind == Kind.SERVER) | (only == "all")
    spans.parent[:], spans.kind[:] = NONE, Kind.CLIENT
    return Roles(np.zeros(len(spans), bool), chosen, spans.service.copy())


def settle(table: Table, repairs: Repairs) -> Roles:
    spans, count = table.spans, len(table.spans)
    kind, parent = spans.kind, spans.parent
    client = (kind == Kind.CLIENT) | (kind == Kind.PRODUCER)
    crosses, children = spans.service != of(spans.service, parent, NONE), tally(parent, count)

    # Some programs give a database's name to the spans of their calls to it.
    borrowed = client & crosses & (children == 0) & ~of(client, parent, True)
    peers = table.words["peer"].gather(spans.row[borrowed])
    borrowed[borrowed] = (peers == pl.Series(table.services).gather(spans.service[borrowed])).fill_null(True)
    callee = np.where(borrowed, spans.service, NONE)
    spans.service[borrowed], crosses[borrowed] = spans.service[parent[borrowed]], False

    remote = tally(parent[crosses & ~client], count)
    plain = (kind <= Kind.INTERNAL) & ~crosses & (children == 1) & (remote == 1)
    repairs.count("kinds", plain | (crosses & (kind == Kind.UNKNOWN)))
    client |= plain
    called = (kind == Kind.SERVER) & of(client, parent, False)
    serves = ~client & (crosses | called | (kind == Kind.CONSUMER))
    client &= ~_nested(table, client, serves, repairs)
    return Roles(serves | (crosses & ~client), client, callee)


def _nearest(marked: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Each span's nearest ancestor that is marked, or NONE."""
    top = tops(np.where(marked, NONE, parent))
    return of(np.where(marked[top], top, NONE), parent, NONE)


def _nested(table: Table, client: np.ndarray, serves: np.ndarray, repairs: Repairs) -> np.ndarray:
    """A client span around client spans of its own service is their call, and no attempt. Its phases are
    none."""
    spans, count = table.spans, len(client)
    above = _nearest(client | serves, spans.parent)
    inner = client & of(client, above, False) & (spans.service == of(spans.service, above, NONE))
    if not inner.any():
        return inner
    answers, phase = tally(above[serves], count) > 0, np.zeros(count, bool)
    phase[inner] = table.words["name"].gather(spans.row[inner]).str.contains(_PHASES).fill_null(False)
    only_outer_arrives = answers & (tally(above[inner & answers], count) == 0)
    phase |= inner & of(only_outer_arrives, above, False)
    inner &= ~phase
    outer = tally(above[inner], count) > 0
    # The timer may be the outer span's, as when the inner is a sidecar's.
    rows = np.flatnonzero(inner)
    outlasts = spans.end[rows] > spans.end[above[rows]] - SLACK
    cut = rows[outlasts & (spans.said[above[rows]] == Said.TIMED_OUT)]
    spans.said[cut] = Said.TIMED_OUT
    spans.end[cut] = np.clip(spans.end[above[cut]], spans.start[cut], spans.end[cut])
    repairs.count("nested client spans", outer | phase)
    return outer | phase


def with_missing_parents(table: Table, roles: Roles, repairs: Repairs) -> Draft:
    """Attempts with no visit above them get one, and so do visits that lie right below another."""
    spans = table.spans
    above = _nearest(roles.visit | roles.attempt, spans.parent)
    place = np.where(roles.visit, roles.visit.cumsum(), roles.attempt.cumsum()) - 1
    spans.in_visit = np.where(of(roles.visit, above, False), of(place, above, NONE), NONE)
    spans.in_attempt = np.where(of(roles.attempt, above, False), of(place, above, NONE), NONE)
    visits, attempts = spans.take(np.flatnonzero(roles.visit)), spans.take(np.flatnonzero(roles.attempt))
    visits.made_up, attempts.callee = np.zeros(len(visits), bool), roles.callee[roles.attempt]
    attempts.shown = np.where(attempts.kind == Kind.PRODUCER, Shown.DETACHED, Shown.SPAN).astype(np.int8)
    attempts.visit = attempts.in_visit.copy()
    homeless = np.flatnonzero(of(visits.service, attempts.visit, NONE) != attempts.service)
    if len(homeless):
        made, which = _visits_around(attempts.take(homeless))
        attempts.visit[homeless] = len(visits) + which
        visits.extend(made)
    visits.attempt = visits.in_attempt.copy()
    direct = np.flatnonzero(visits.in_visit != NONE)
    implied = visits.take(direct)
    implied.visit, implied.callee = implied.in_visit, implied.service
    late = (implied.kind == Kind.CONSUMER) | (implied.end > visits.end[implied.visit] + SLACK)
    assumed = (implied.kind != Kind.SERVER) & (attempts.kind == Kind.CLIENT).any()
    implied.shown = np.select([late, assumed], [Shown.DETACHED, Shown.ASSUMED], Shown.IMPLIED).astype(np.int8)
    implied.service = visits.service[implied.visit]
    visits.attempt[direct] = len(attempts) + np.arange(len(direct))
    attempts.extend(implied)

    # In a trace that has its root, a span whose parent is missing is a fragment, and no further request.
    top, rootless = visits.attempt == NONE, visits.named_parent != 0
    visits.entry = top.copy()
    if (top & rootless).any():
        visits.entry[top & rootless] = ~np.isin(visits.trace[top & rootless], visits.trace[top & ~rootless])
    repairs.count("missing parents", int((top & rootless).sum()) + int((visits.made_up & ~top).sum()))
    return Draft(visits, attempts, table)


def _visits_around(attempts: Columns) -> tuple[Columns, np.ndarray]:
    """A visit for each set of attempts that name one parent, and the visit of each attempt."""
    alone = np.where(attempts.named_parent == 0, np.arange(len(attempts)), NONE)
    keys = pl.DataFrame([attempts.trace, attempts.named_parent, attempts.service, alone], orient="col")
    _, first, which = np.unique(keys.hash_rows().to_numpy(), return_index=True, return_inverse=True)
    visits = attempts.take(first)
    np.minimum.at(visits.start, which, attempts.start)
    np.maximum.at(visits.end, which, attempts.end)
    visits.made_up, visits.said[:] = np.ones(len(visits), bool), Said.NOTHING
    return visits, which
