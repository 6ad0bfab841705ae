"""Client errors in spans are told from other failures, as they are in logs."""

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from tests.importers.spans.writers import Span, otlp

STATUS = "http.response.status_code"


def shop(folder, statuses, key=STATUS):
    """A request for each status, which the database gives and the shop passes on."""
    random, spans = np.random.default_rng(0), []
    starts = random.exponential(100, len(statuses)).cumsum().astype(int).tolist()
    for trace, (at, status) in enumerate(zip(starts, statuses, strict=True), 1):
        end, own = at + int(random.integers(20, 60)), {"tags": {key: str(status)}, "trace": trace}
        spans += [
            Span(1, 0, "shop", "SERVER", at, end + 4, "GET /cart", **own),
            Span(2, 1, "shop", "CLIENT", at + 2, end + 1, "GET", **own),
            Span(3, 2, "db", "SERVER", at + 3, end, "GET /rows", **own),
        ]
    (file := folder / "spans.jsonl").write_text(otlp(spans))
    return file


def test_spans_and_logs_agree_on_each_status(tmp_path):
    statuses = [status for status in range(400, 504) for _ in range(1 + status % 3)] + [200] * 50
    log = pl.DataFrame({"start": np.arange(len(statuses)) / 10, "latency": 0.05, "status": statuses})
    of_log, of_spans = (analyzer.analyze(each, replay=False) for each in (log, shop(tmp_path, statuses)))
    assert of_spans.graph.client_errors == of_log.requests.client_errors > 150


def test_grpc_codes_count_by_number_and_by_name(tmp_path):
    file = shop(tmp_path, [0] * 40 + [5, "NOT_FOUND", 14, "UNAVAILABLE"], "rpc.grpc.status_code")
    edge = analyzer.analyze(file, replay=False).graph.edges["shop:db"]
    assert (edge.failures, edge.client_errors) == (4, 2)


@pytest.mark.usefixtures("few_replays")
def test_steady_404s_are_no_outage_and_gain_from_no_retry(cli, tmp_path):
    file = shop(tmp_path, np.random.default_rng(1).choice([200, 404], 500, p=[0.3, 0.7]).tolist())
    analyzer.convert(file, stored := tmp_path / "trace")
    found = analyzer.analyze(stored)
    assert found.graph.client_errors == round(500 * (1 - found.graph.success))
    assert (found.requests.incidents, found.requests.storm, found.requests.safe) == ((), 0, "unsure")
    assert found.requests.advice.settings["shop:db"].advised.attempts == 1
    retried = analyzer.whatif(file, attempts=3).predicted.graph
    assert retried.success.value == approx(found.graph.success, abs=0.01)
    assert retried.edges["shop:db"].success.value == approx(found.graph.success, abs=0.01)
    assert retried.edges["shop:db"].attempts.value == approx(500, rel=0.02)
    assert "Fix the requests" in " ".join(cli("analyze", file).out.split())


def test_a_burst_of_404s_is_no_outage_but_one_of_503s_is(tmp_path):
    for status, is_outage in ((404, False), (503, True)):
        file = shop(tmp_path, [200] * 200 + [status] * 100 + [200] * 200)
        (incident,) = analyzer.analyze(file, replay=False).requests.incidents
        assert incident.outage == is_outage
