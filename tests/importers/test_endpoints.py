"""Endpoints, and the flags that pick, weigh and join the rows of a log."""

import random
import string
import uuid

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.importers.attempts.routes import looks_like_id
from tests.requests.logs import rows_of, service_log

LOG = service_log(120, speed=[(40, 15, 0.001)], attempts=1)
SEARCHES = LOG["path"].to_list().count("/search")


def counted(source, since=None, until=None, **options):
    options = analyzer.ReadOptions(**options)
    return analyzer.analyze(source, replay=False, options=options, since=since, until=until)


def endpoints(paths, **options):
    table = rows_of(np.arange(len(paths)) / 10, 0.05, paths, request=np.arange(len(paths)))
    return {name: one.count for name, one in counted(table, **options).requests.endpoints.items()}


@pytest.mark.parametrize("count", [20, 60_000])
def test_ids_are_collapsed_and_queries_dropped(count):
    paths = [f"GET /v2/orders/{at}/invoice?key={at}" for at in range(count)]
    paths += [f"POST https://shop.example/carts/{uuid.UUID(int=at * 7**40)}" for at in range(1, 6)]
    assert endpoints(paths) == {"GET /v2/orders/{id}/invoice": count, "POST /carts/{id}": 5}


def test_ids_are_collapsed_in_a_path_within_a_label():
    labels = [f"Step 2: PUT /orders/{at}/cancel" for at in range(5)] + ["Step 3: GET /v2"]
    assert endpoints(labels) == {"Step 2: PUT /orders/{id}/cancel": 5, "Step 3: GET /v2": 1}


def test_short_tokens_are_masked_and_short_names_are_not():
    draw = random.Random(0)
    tokens = ["".join(draw.choices(string.ascii_letters + string.digits, k=10)) for _ in range(1000)]
    assert sum(map(looks_like_id, tokens)) >= 900
    names = [
        "getUserById",
        "oauth2",
        "v1beta1",
        "v1p1beta1",
        "sha256sum",
        "i18n",
        "h264",
        "toJSON",
        "iPhone15Pro",
    ]
    assert list(filter(looks_like_id, names)) == []


def test_a_rare_word_is_masked_where_a_token_belongs():
    paths = ["/invite/happy-blue-otter", "/password-reset/qwzx", "/docs/rare", *["/token/refresh"] * 3]
    assert endpoints(paths) == {
        "/invite/{id}": 1,
        "/password-reset/{id}": 1,
        "/docs/rare": 1,
        "/token/refresh": 3,
    }


def test_a_method_is_one_however_an_export_spelled_it():
    methods = ["GET", "get", "GET.", "ＧＥＴ", "\x1b[32mGET\x1b[0m", "**GET**", "R\u00c9AD", "RE\u0301AD"]
    table = rows_of(np.arange(len(methods)), 0.05, "/a").with_columns(method=pl.Series(methods))
    found = counted(table).requests.endpoints
    assert {name: endpoint.count for name, endpoint in found.items()} == {"GET /a": 6, "R\u00c9AD /a": 2}


def test_a_route_names_what_is_not_found_alone():
    paths = ["/users/ada/orders", "/users/bob/orders", "/users"] * 3
    assert endpoints(paths, routes="/users/{name}/orders") == {"/users/{name}/orders": 6, "/users": 3}


def test_the_rarest_are_pooled():
    labels = [f"page {first}{second}" for first in "abcdefghijkl" for second in "abcdefghij"]
    found = endpoints(labels * 2 + labels[:99])
    assert (len(found), found["(other)"], found[labels[0]]) == (100, 42, 3)


def test_only_and_exclude():
    assert counted(LOG, only="/sea*").requests.count == SEARCHES
    assert counted(LOG, exclude="/search").requests.count == len(LOG) - SEARCHES


def test_a_status_may_count_as_an_answer():
    table = rows_of(np.arange(10), 0.05, "/a", ["404"] * 3 + ["500"] + ["200"] * 6).rename(
        {"outcome": "status"}
    )
    assert [counted(table, answered=each).requests.success for each in ((), 404, "4xx")] == [0.6, 0.9, 0.9]


def test_clock_times_pick_the_same_stretch_as_seconds():
    by_clock = counted(LOG, "08:01", "2026-09-22T08:01:30Z").requests.count
    assert by_clock == approx(counted(LOG, 60, 90).requests.count, abs=3)
    assert by_clock == approx(30 * 20, rel=0.15)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--only /nothing", "no endpoint or client is named '/nothing'"),
        ("--route /users/{name}", "no request's path fits"),
        ("--sample-rate 0", "--sample-rate: 0.0 is impossible"),
        ("--from 14:25", "is outside the log, which runs from 2026-09-22T08:00"),
    ],
)
def test_what_picks_nothing_is_refused(cli, tmp_path, flags, cause):
    LOG.write_csv(tmp_path / "log.csv")
    done = cli("analyze", tmp_path / "log.csv", *flags.split())
    assert (done.status, cause in done.err) == (2, True), done.err


@pytest.mark.parametrize("without", [[], ["request_id", "attempt"]])
def test_rows_that_two_parts_share_count_once(tmp_path, without):
    parts = [tmp_path / "log.1.csv", tmp_path / "log.csv"]
    LOG.drop(without).head(1000).write_csv(parts[0])
    LOG.drop(without).slice(850).write_csv(parts[1])
    found = counted(parts, join=True)
    assert (found.requests.count, found.skipped) == (len(LOG), {"rows that repeat others": 150})


def test_a_sample_that_does_not_say_so_is_noticed():
    whole = service_log(600, speed=[(300, 15, 0.001)], attempts=1)
    kept = whole.filter((pl.col("outcome") != "ok") | (pl.int_range(pl.len()) % 10 == 0))
    assert [counted(table).requests.looks_sampled for table in (whole, kept)] == [False, True]
    assert "--sample-rate" in " ".join(counted(kept).warnings)


def test_convert_keeps_endpoints_weights_and_the_clock(tmp_path):
    LOG.with_columns(sample_rate=pl.when(pl.col("outcome") == "ok").then(4).otherwise(1)).write_csv(
        tmp_path / "log"
    )
    analyzer.convert(tmp_path / "log", tmp_path / "trace")
    before, after = (counted(tmp_path / name).to_dict()["requests"] for name in ("log", "trace"))
    for key in ("endpoints", "incidents", "sample_rate", "success"):
        assert after[key] == before[key]
