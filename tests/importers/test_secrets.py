"""No password, token or literal of the input reaches a report, a config or a trace."""

import json
import random
import string

import polars as pl
import pytest

import analyzer
from analyzer.support.secrets import without_secrets
from tests.deploy.logs import lossy_log

pytestmark = pytest.mark.usefixtures("few_replays")

CLEANED = {
    "https://ann:HIDDEN@api.example/v1?sig=HIDDEN": "https://api.example/v1",
    "AMQP://ann:HID/DEN@x@mq/v": "AMQP://mq/v",
    "redis://:HIDDEN@cache:6379/0": "redis://cache:6379/0",
    "ann:HIDDEN@db:5432": "db:5432",
    "GET /a;jsessionid=HIDDEN": "GET /a",
    "/a&key=HIDDEN": "/a",
    "/a%3Fkey%3DHIDDEN": "/a",
    "/hooks/T0AB/xHIDDENk3Jq9ZpLw2Rt8YvBn/send": "/hooks/T0AB/{id}/send",
    "/r/eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxMjM0In0.HIDDENHIDDENHIDDEN": "/r/{id}",
    "select a1 from t2 where pw = 'it''s HIDDEN' and pin=1234": "select a1 from t2 where pw = ? and pin=?",
    'UPDATE "users" SET "pw" = "HIDDEN" WHERE id = $1': 'UPDATE "users" SET "pw" = ? WHERE id = $1',
    'INSERT INTO t (a) VALUES ("HIDDEN", 2)': "INSERT INTO t (a) VALUES?",
    "SELECT 'HIDDEN, and cut sho": "SELECT ?",
}
KEPT = [
    "oteldemo.ProductCatalogService/GetProductRecommendationsForUser",
    "/shop.v1beta1.Accounts/GetHTTPStatusByID",
    "recommendationservice-5f7c9d8b6a-x2x4z",
    "PROD_EU_WEST-frontend-canary",
    "123e4567-e89b-12d3-a456-426614174000",
    "10.0.0.1:5001>[2001:db8::1]:443",
    "https://shop.example:8443/users/me@home",
    "/internationalizationsettings",
    "storefront:orders",
    "DELETE /orders/7",
    "Select size 2",
    "Is it up?",
]


@pytest.mark.parametrize("name", [*CLEANED, *KEPT])
def test_secrets_go_and_names_stay(name):
    assert without_secrets(name) == CLEANED.get(name, name)


@pytest.mark.parametrize(
    ("letters", "length"),
    [(string.ascii_letters + string.digits + "-_", 22), (string.ascii_letters, 32), ("0123456789abcdef", 32)],
)
def test_nearly_all_random_tokens_are_found(letters, length):
    draw = random.Random(1)
    tokens = ["".join(draw.choices(letters, k=length)) for _ in range(1000)]
    assert sum(without_secrets(token) == "{id}" for token in tokens) >= 980


def outputs(cli, file, folder, *analysis_flags):
    """All that the commands print or write of a file, and the same of its converted trace."""
    page, trace = folder / "page.html", folder / "trace.parquet"
    commands = [
        ("analyze", file, "--top", "0", "--html", page, *analysis_flags),
        ("tune", file, "--config", "envoy", "--json", "--force"),
        ("convert", file, "-o", trace),
    ]
    done = [cli(*command) for command in commands]
    assert [result.status for result in done] == [0] * len(done)
    stored = pl.read_parquet(trace).write_csv() + str(pl.read_parquet_metadata(trace))
    return "".join(result.out + result.err for result in done) + page.read_text(encoding="utf-8") + stored


def test_a_log_s_endpoints_clients_and_servers(cli, tmp_path):
    rows = pl.read_csv(lossy_log(tmp_path / "log.csv", dict.fromkeys(CLEANED, (0.3, 2))))
    keys = ["kHIDDEN3Jq9ZpLw2Rt8Yv", "mHIDDEN7Xc1VbN5sDf0Gh"]
    rows.with_columns(
        client=(pl.col("request_id") % 2).replace_strict([0, 1], keys),
        server="https://ann:HIDDEN@" + pl.col("server"),
    ).write_csv(log := tmp_path / "log.csv")
    assert "HID" not in outputs(cli, log, tmp_path)
    assert analyzer.analyze(log, replay=False).nodes == ("{id}", "{id} (2)")


def test_the_names_of_spans_and_their_peers(cli, tmp_path):
    calls = [(name, {}) for name in CLEANED]
    calls += [
        ("GET", {key: name})
        for name in list(CLEANED)[:4]
        for key in ("http.url", "peer.service", "net.peer.name")
    ]
    spans = []
    for trace in range(1, 31):
        own = {"traceId": f"{trace:032x}", "localEndpoint": {"serviceName": "web"}}
        start = 1798000000000000 + trace * 10**6
        spans.append(
            own | {"id": "1", "name": "GET /", "kind": "SERVER", "timestamp": start, "duration": 10**5}
        )
        for number, (name, tags) in enumerate(calls, 2):
            times = {"timestamp": start + 3000 * number, "duration": 1000 + 17 * trace}
            spans.append(
                own
                | times
                | {"id": f"{number:x}", "parentId": "1", "name": name, "kind": "CLIENT", "tags": tags}
            )
    (file := tmp_path / "spans.json").write_text(json.dumps(spans))
    assert "HID" not in outputs(cli, file, tmp_path)


def test_a_stored_trace_keeps_its_stated_timeouts_under_the_clean_names(samples, tmp_path):
    trace = analyzer.simulate(samples / "service.toml")
    analyzer.convert(trace, stored := tmp_path / "clean.parquet")
    first, metadata = trace.nodes[0], pl.read_parquet_metadata(stored)
    pl.read_parquet(stored).with_columns(
        pl.col("node").cast(pl.String).replace(first, f"ann:HIDDEN@{first}")
    ).write_parquet(
        secret := tmp_path / "secret.parquet",
        metadata={key: text.replace(f'"{first}"', f'"ann:HIDDEN@{first}"') for key, text in metadata.items()},
    )
    clean, found = (analyzer.analyze(file, replay=False) for file in (stored, secret))
    assert dict(zip(found.nodes, found.parameters.source["timeout"], strict=True)) == dict.fromkeys(
        clean.nodes, "metadata"
    )


@pytest.mark.parametrize("name", ["secrets_in_paths.csv.gz", "secrets_in_peers.zipkin.json.gz"])
def test_the_reference_files(cli, reference_data, tmp_path, name):
    assert "sekret" not in outputs(cli, reference_data / "harm" / name, tmp_path, "--no-replay").lower()
