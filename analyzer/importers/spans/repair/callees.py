"""Finds the service that each attempt went to, even where that has no spans or the attempt never arrived."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from analyzer.importers.spans.repair.table import LONGEST_NAME, CallDraft, RepairLog, factorize
from analyzer.trace.spans import NONE, linked_values

URL_PATH = pl.col("url").str.replace(r"^\w+://[^/]*/?|^[\w.-]+:\d+/?", "/")
ROUTE_HASH = pl.struct("name", URL_PATH.str.replace_all(r"\d+", "0")).hash()
"""Stands for what a span asked for, whatever its ids."""
_NUMERIC_ADDRESS = r"^(?:[\d.]+|\[?[0-9a-f]*:[0-9a-f:]*:[0-9a-f]*\]?|localhost)(?::\d+)?$"
_MOST_SHARED_VISITS = 0.25
"""Addresses are no replicas if this share of their calls comes from visits that call another of them too."""


def identify(draft: CallDraft, log: RepairLog) -> None:
    """Give each attempt its `callee`, its `address`, and as `target` a hash of what its retries share."""
    attempts = draft.attempts
    services = draft.table.services
    serving = draft.serving_visits()
    callee = np.where(serving == NONE, attempts.callee, linked_values(draft.visits.service, serving, NONE))
    host = pl.col("url").str.extract(r"^(?:\w+://([^/@#;]+)|([\w.-]+:\d+)(?:/|$))", 0)
    calls = draft.details_of(attempts, "name", "url", "statement", "address", "peer", "system").with_columns(
        pl.coalesce("address", host.str.replace(r"^\w+://", "").str.strip_suffix("/")),
        caller=attempts.service,
        callee=pl.Series(callee).replace(NONE, None),
    )
    if calls["callee"].has_nulls():
        calls = _fill_from_similar(calls, ["caller", "address"])
        calls = _fill_from_similar(calls, ["address"])
        calls = _fill_from_similar(calls, ["caller", "peer", "system", "name", "address"], nulls_equal=True)
    if len(unknown := calls["callee"].is_null().arg_true()):
        names = _name_untraced(calls[unknown].with_columns(visit=attempts.visit[unknown]), services)
        services += sorted(set(names.unique()) - set(services))
        log.check_service_count(len(services))
        calls = calls.with_columns(
            calls["callee"].scatter(unknown, names.cast(pl.Enum(services)).to_physical())
        )
    attempts.callee = calls["callee"].to_numpy().astype(np.int32)
    attempts.address, draft.addresses = factorize(calls["address"].str.head(LONGEST_NAME))
    attempts.target = calls.select("callee", "name", "statement", URL_PATH).hash_rows().to_numpy()


def _fill_from_similar(calls: pl.DataFrame, keys: list[str], nulls_equal: bool = False) -> pl.DataFrame:
    """Return the calls with each missing callee set to the commonest among those with the same keys."""
    wanted = calls.filter(pl.col("callee").is_null()).select(keys).unique()
    similar = calls.drop_nulls("callee").join(wanted, keys, "semi", nulls_equal=nulls_equal)
    commonest = similar.group_by(keys).agg(commonest=pl.col("callee").mode().min())
    found = calls.select(keys).join(commonest, keys, "left", nulls_equal=nulls_equal, maintain_order="left")
    return calls.with_columns(pl.col("callee").fill_null(found["commonest"]))


def _name_untraced(calls: pl.DataFrame, services: Sequence[str]) -> pl.Series:
    """Return a name for each callee that has no spans: what its caller calls it, or else its address."""
    address = pl.col("address")
    peer = pl.col("peer").str.replace(r"^outbound\|.*\|", "").str.replace(r"\.svc\.cluster\.local$", "")
    host_name = pl.when(~address.str.contains(_NUMERIC_ADDRESS)).then(address.str.replace(r":\d+$", ""))
    rpc_service = pl.col("name").str.extract(r"^(?:/|Attempt\.|Sent\.)?([\w.]+)[/.]\w+$")
    label = pl.coalesce(peer, host_name, "system", pl.when(address.is_null()).then(rpc_service))
    # A service's database may bear its name, and is not that service.
    caller = pl.lit(pl.Series(services)).gather(pl.col("caller"))
    calls = calls.with_columns(
        label=pl.when(label == caller).then(label + " (peer)").otherwise(label), route=ROUTE_HASH
    )
    only_address = calls.filter(pl.col("label").is_null(), address.is_not_null())
    name = pl.coalesce("label", address.replace(_first_replicas(only_address)), pl.lit("unknown"))
    return calls.select(name.str.head(LONGEST_NAME)).to_series()


def _first_replicas(calls: pl.DataFrame) -> dict[str, str]:
    """Return for each address that is a replica the first address of its service.

    Addresses are replicas if they are mostly asked for the same route, and seldom by the same visit.
    """
    routes = calls.group_by("address").agg(pl.col("route").mode().min())
    visits = calls.select("address", "visit").unique().join(routes, "address")
    sharing = visits.group_by("route").agg(share=1 - pl.col("visit").n_unique() / pl.len())
    replicas = routes.join(sharing.filter(pl.col("share") < _MOST_SHARED_VISITS), "route", "semi")
    return dict(replicas.select("address", first=pl.col("address").min().over("route")).rows())
