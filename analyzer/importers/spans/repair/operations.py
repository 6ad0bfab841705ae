"""The last step of repair: names the operations, numbers the replicas, and sorts the visits and attempts."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.attempts.endpoints import EndpointNamer
from analyzer.importers.spans.repair.callees import ROUTE_HASH, URL_PATH
from analyzer.importers.spans.repair.table import CallDraft, RepairLog, factorize
from analyzer.trace.spans import NONE, CallAttempts, ServerSpans, Spans, linked_values, selected

_GENERIC_NAME = (
    r"(?i)^(?:(?:HTTP ?)?(?:GET|POST|PUT|PATCH|DELETE|HEAD|OPTIONS)|"
    r"HTTP|ingress|router .* egress|.*:\d+/\*|)$"
)
"""The names of spans that do not say what was asked for."""
_TIE_BREAKING_VALUES = 1024


def finish(draft: CallDraft, log: RepairLog, routes: Sequence[str]) -> Spans:
    visit_operation, attempt_operation, names, service_of = _number_operations(draft, routes)
    used_operations, operation = np.unique(np.r_[visit_operation, attempt_operation], return_inverse=True)
    used_services, service_of = np.unique(service_of[used_operations], return_inverse=True)
    weights = pl.DataFrame({"trace": draft.visits.trace, "weight": draft.visits.weight}, nan_to_null=True)
    if weights["weight"].count():  # Any span may give the sample rate of its whole trace.
        weights = weights.with_columns(pl.col("weight").max().over("trace"))
    first_microsecond = round(float(draft.attempts.start.min()) * 1e6)

    def since_first_attempt(times: np.ndarray) -> np.ndarray:
        return np.asarray((np.rint(times * 1e6) - first_microsecond) / 1e6)

    visits = ServerSpans(
        start=since_first_attempt(draft.visits.start),
        end=since_first_attempt(draft.visits.end),
        operation=operation[: len(draft.visits)],
        replica=_number_replicas(draft),
        weight=weights["weight"].fill_null(1.0).to_numpy(),
        **{name: getattr(draft.visits, name) for name in ("ending", "attempt", "entry", "denied")},
    )
    attempts = CallAttempts(
        start=since_first_attempt(draft.attempts.start),
        end=since_first_attempt(draft.attempts.end),
        operation=operation[len(draft.visits) :],
        **{
            name: getattr(draft.attempts, name)
            for name in ("address", "ending", "visit", "previous", "shown", "denied")
        },
    )
    return Spans(
        *selected(visits, attempts, _order_by_start(visits), _order_by_start(attempts)),
        services=tuple(draft.table.services[service] for service in used_services),
        operations=tuple(names[number] for number in used_operations),
        service_of=service_of,
        addresses=tuple(draft.addresses),
        origin=draft.table.origin + 1000 * first_microsecond,
        repairs=dict(log.counts),
    )


def _number_operations(
    draft: CallDraft, routes: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """Return the operation of each visit and of each attempt, and each operation's name and service."""
    visits = draft.visits
    attempts = draft.attempts
    serving = draft.serving_visits()
    unserved = np.flatnonzero(serving == NONE)
    spans = draft.table.details.select("name", "method", "route", "url")[
        np.r_[visits.row, attempts.row[unserved]]
    ]
    spans = spans.with_columns(
        pl.col("name").fill_null(""), service=np.r_[visits.service, attempts.callee[unserved]]
    )
    numbers, names, service_of = _name_operations(spans, draft.table.services, routes)
    of_visit, of_unserved = np.split(numbers, [len(visits)])
    of_attempt = linked_values(of_visit, serving, NONE)
    of_attempt[unserved] = of_unserved
    if len(unserved):  # An attempt that never arrived asks for what others like it were served.
        calls = draft.details_of(attempts, "name", "url").select(route=ROUTE_HASH, callee=attempts.callee)
        served = calls.with_columns(operation=of_attempt).filter(serving != NONE)
        for keys in (["callee"], ["route", "callee"]):
            commonest = served.group_by(keys).agg(pl.col("operation").mode().min())
            found = calls[unserved].join(commonest, keys, "left", maintain_order="left")["operation"]
            of_attempt[unserved] = found.fill_null(pl.Series(of_attempt[unserved])).to_numpy()
    return of_visit, of_attempt, names, service_of


def _name_operations(
    spans: pl.DataFrame, services: Sequence[str], routes: Sequence[str]
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return each span's operation, and each operation's name and service. A path beats a generic name."""
    distinct = spans["name"].unique()
    is_generic = pl.col("name").is_in(distinct.filter(distinct.str.contains(_GENERIC_NAME)).implode())
    path = pl.when(is_generic).then(pl.coalesce("route", URL_PATH))
    spans = spans.select(
        "service", target=path.fill_null(pl.col("name")), method=pl.when(path.is_not_null()).then("method")
    )
    numbers = np.empty(len(spans), np.int32)
    names: list[str] = []
    service_of: list[int] = []
    for (service,), rows in spans.with_row_index().sort("service").group_by("service", maintain_order=True):
        namer = EndpointNamer(routes)
        endpoint = namer.number(rows["target"], rows["method"]).to_numpy()
        codes, new_names = factorize(pl.Series([*namer.names()[0], services[service]]))  # -1 takes the last.
        numbers[rows["index"].to_numpy()] = len(names) + codes[endpoint]
        names += new_names
        service_of += [service] * len(new_names)
    return numbers, names, np.array(service_of)


def _number_replicas(draft: CallDraft) -> np.ndarray:
    """Return each visit's replica within its service: as its span names it, or by the address called."""
    visits = draft.visits
    by_address = -2 - linked_values(
        draft.attempts.address, visits.attempt, NONE
    )  # Apart from all named replicas.
    rows = pl.DataFrame(
        {"service": visits.service, "label": np.where(visits.replica == NONE, by_address, visits.replica)}
    )
    ranks = rows.select(pl.col("label").rank("dense").over("service")).to_series()
    return (ranks - 1).to_numpy().astype(np.int32)


def _order_by_start(spans: ServerSpans | CallAttempts) -> np.ndarray:
    """Return the order of the starts. Durations break ties, so that the order of the file hardly matters."""
    start, duration = (
        np.rint(times * 1e6).astype(np.int64) for times in (spans.start, spans.end - spans.start)
    )
    return np.argsort(start * _TIE_BREAKING_VALUES + duration % _TIE_BREAKING_VALUES)
