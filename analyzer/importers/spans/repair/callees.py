"""The names of callees, operations and replicas."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.attempts.endpoints import Endpoints
from analyzer.importers.spans.repair.table import Draft, Repairs, coded
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.trace.spans import NONE, Attempts, Spans, Visits, of, selected

UNKNOWN = "unknown"
_BARE = (
    r"(?i)^(?:(?:HTTP ?)?(?:GET|POST|PUT|PATCH|DELETE|HEAD|OPTIONS)|HTTP|ingress|router .* egress|"
    r".*:\d+/\*|)$"
)
"""Names of spans that do not say what was asked for."""
_NUMERIC = r"^(?:[\d.]+|\[?[0-9a-f]*:[0-9a-f:]*:[0-9a-f]*\]?|localhost)(?::\d+)?$"


def name(draft: Draft, repairs: Repairs) -> None:
    """Give each attempt its `callee`, its `address`, and as `target` what its retries have in common."""
    attempts, table, served = draft.attempts, draft.table, draft.served()
    words = draft.words(attempts, "name", "url", "statement", "address", "peer", "system")
    host = pl.col("url").str.extract(r"^(?:\w+://([^/@#;]+)|([\w.-]+:\d+)(?:/|$))", 0)
    callee = np.where(served == NONE, attempts.callee, of(draft.visits.service, served, NONE))
    address = pl.coalesce("address", host.str.replace(r"^\w+://", "").str.strip_suffix("/"))
    words = words.with_columns(address, caller=attempts.service, callee=pl.Series(callee).replace(NONE, None))
    if words["callee"].has_nulls():
        words = _from_others(_from_others(words, ["caller", "address"]), ["address"])
        words = _from_others(words, ["caller", "peer", "system", "name", "address"], nulls_equal=True)
    if len(unknown := words["callee"].is_null().arg_true()):
        labels = _labels(words[unknown].with_columns(visit=attempts.visit[unknown]), table.services)
        table.services += sorted(set(labels.unique()) - set(table.services))
        if len(table.services) > limits.SERVICES:
            raise InputError(repairs.source, f"it has more services than the limit of {limits.SERVICES:,}")
        numbers = labels.cast(pl.Enum(table.services)).to_physical()
        words = words.with_columns(words["callee"].scatter(unknown, numbers))
    attempts.callee = words["callee"].to_numpy().astype(np.int32)
    attempts.address, draft.addresses = coded(words["address"].str.head(limits.NAME_LENGTH // 4))
    attempts.target = words.select("callee", "name", "statement", _path()).hash_rows().to_numpy()


def _path() -> pl.Expr:
    return pl.col("url").str.replace(r"^\w+://[^/]*/?|^[\w.-]+:\d+/?", "/")


def _route() -> pl.Expr:
    """A hash of what was asked for, whatever its ids."""
    return pl.struct("name", _path().str.replace_all(r"\d+", "0")).hash()


def _from_others(words: pl.DataFrame, keys: list[str], nulls_equal: bool = False) -> pl.DataFrame:
    """An attempt that never arrived has the callee of most others like it."""
    wanted = words.filter(pl.col("callee").is_null()).select(keys).unique()
    others = words.drop_nulls("callee").join(wanted, keys, "semi", nulls_equal=nulls_equal)
    usual = others.group_by(keys).agg(usual=pl.col("callee").mode().min())
    found = words.select(keys).join(usual, keys, "left", nulls_equal=nulls_equal, maintain_order="left")
    return words.with_columns(pl.col("callee").fill_null(found["usual"]))


def _labels(words: pl.DataFrame, services: Sequence[str]) -> pl.Series:
    """For callees with no spans: the name that the caller gives them, or else their address."""
    address, caller = pl.col("address"), pl.lit(pl.Series(services)).gather(pl.col("caller"))
    peer = pl.col("peer").str.replace(r"^outbound\|.*\|", "").str.replace(r"\.svc\.cluster\.local$", "")
    host = pl.when(~address.str.contains(_NUMERIC)).then(address.str.replace(r":\d+$", ""))
    method = pl.col("name").str.extract(r"^(?:/|Attempt\.|Sent\.)?([\w.]+)[/.]\w+$")
    label = pl.coalesce(peer, host, "system", pl.when(address.is_null()).then(method))
    # A service's database may bear its name, and is not that service.
    label = pl.when(label == caller).then(label + " (peer)").otherwise(label)
    words = words.with_columns(label=label, route=_route())
    bare = words.filter(pl.col("label").is_null(), address.is_not_null())
    label = pl.coalesce("label", address.replace(_replicas(bare)), pl.lit(UNKNOWN))
    return words.select(label.str.head(limits.NAME_LENGTH // 4)).to_series()


def _replicas(words: pl.DataFrame) -> dict[str, str]:
    """Addresses are replicas of one service if they are mostly asked for the same, and not by one visit."""
    groups = words.group_by("address").agg(pl.col("route").mode().min())
    calls = words.select("address", "visit", "caller").unique().join(groups, "address")
    together = calls.group_by("route").agg(share=1 - pl.col("visit").n_unique() / pl.len())
    alike = groups.join(together.filter(pl.col("share") < 0.25), "route", "semi")
    return dict(alike.select("address", first=pl.col("address").min().over("route")).rows())


def _operations(draft: Draft, routes: Sequence[str]) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """The operation of each visit and each attempt, and the name and the service of each operation."""
    visits, attempts, served = draft.visits, draft.attempts, draft.served()
    unserved = np.flatnonzero(served == NONE)
    sources = np.r_[visits.row, attempts.row[unserved]]
    words = draft.table.words.select("name", "method", "route", "url")[sources]
    span, service = pl.col("name").fill_null(""), np.r_[visits.service, attempts.callee[unserved]]
    names = words.select(span.unique()).to_series()
    bare = span.is_in(names.filter(names.str.contains(_BARE)).implode())
    target = pl.when(bare).then(pl.coalesce("route", _path()))
    method = pl.when(target.is_not_null()).then("method")
    words = words.select(service=service, target=target.fill_null(span), method=method)
    number, labels, owners = np.empty(len(words), np.int32), list[str](), list[int]()
    for (owner,), rows in words.with_row_index().sort("service").group_by("service", maintain_order=True):
        endpoints = Endpoints(routes)
        found = endpoints.number(rows["target"], rows["method"]).to_numpy()
        codes, distinct = coded(pl.Series([*endpoints.names()[0], draft.table.services[owner]]))
        number[rows["index"].to_numpy()] = len(labels) + codes[found]
        labels, owners = labels + distinct, owners + [owner] * len(distinct)
    asked = of(number[: len(visits)], served, NONE)
    asked[unserved] = number[len(visits) :]
    if len(unserved):  # One that never arrived asks for what others of its kind were served.
        like = draft.words(attempts, "name", "url").select(_route(), callee=attempts.callee)
        known = like.with_columns(own=asked).filter(served != NONE)
        for keys in (["callee"], like.columns):
            usual = known.group_by(keys).agg(pl.col("own").mode().min())
            match = like[unserved].join(usual, keys, "left", maintain_order="left")["own"]
            asked[unserved] = match.fill_null(pl.Series(asked[unserved])).to_numpy()
    used, codes = np.unique(np.r_[number[: len(visits)], asked], return_inverse=True)
    return codes[: len(visits)], codes[len(visits) :], [labels[at] for at in used], np.array(owners)[used]


def _replica_numbers(draft: Draft) -> np.ndarray:
    """Where spans do not name their replica, the address that was called does."""
    visits = draft.visits
    called = -2 - of(draft.attempts.address, visits.attempt, NONE)
    label = np.where(visits.replica == NONE, called, visits.replica)
    rows = pl.DataFrame({"service": visits.service, "label": label})
    ranks = rows.select(pl.col("label").rank("dense").over("service")).to_series()
    return (ranks - 1).to_numpy().astype(np.int32)


def finish(draft: Draft, previous: np.ndarray, repairs: Repairs, routes: Sequence[str]) -> Spans:
    old, sent = draft.visits, draft.attempts
    operation, asked, names, service_of = _operations(draft, routes)
    used, service_of = np.unique(service_of, return_inverse=True)
    weights = pl.DataFrame({"trace": old.trace, "weight": old.weight}, nan_to_null=True)
    if weights["weight"].null_count() < len(old):
        weights = weights.with_columns(pl.col("weight").max().over("trace"))
    zero = round(float(sent.start.min()) * 1e6)
    begun, ended, opened, closed = (
        (np.rint(times * 1e6) - zero) / 1e6 for times in (old.start, old.end, sent.start, sent.end)
    )
    visits, attempts = selected(
        Visits(
            start=begun,
            end=ended,
            operation=operation,
            replica=_replica_numbers(draft),
            ending=old.ending,
            attempt=old.attempt,
            entry=old.entry,
            weight=weights["weight"].fill_null(1.0).to_numpy(),
            denied=old.denied,
        ),
        Attempts(
            start=opened,
            end=closed,
            operation=asked,
            address=sent.address,
            ending=sent.ending,
            visit=sent.visit,
            previous=previous,
            shown=sent.shown,
            denied=sent.denied,
        ),
        in_order(begun, ended),
        in_order(opened, closed),
    )
    services = tuple(draft.table.services[at] for at in used)
    origin = draft.table.origin + 1000 * zero
    addresses, counts = tuple(draft.addresses), dict(repairs.counts)
    return Spans(visits, attempts, services, tuple(names), service_of, addresses, origin, counts)


def in_order(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Ties are broken by the length, so that the order of the file hardly matters."""
    ticks, length = (np.rint(each * 1e6).astype(np.int64) for each in (start, end - start))
    return np.argsort(ticks * 1024 + length % 1024)
