"""Call graphs whose truth is known: what is fitted, found, differentiated and advised."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from benchmarks import graph_simulated as simulated
from tests.conftest import HOSTILE
from tests.report.test_page import Page
from tests.requests.systems import SPELLS


def chain(outer=None, inner=None, middle=None, leaf=None, names=("web", "orders", "db"), operation="get"):
    web, orders, db = names
    services = [
        {"name": web, "operations": {"buy": [{"call": orders}]}},
        {"name": orders, "operations": {"place": [{"work": 0.01}, {"call": db}]}} | (middle or {}),
        {"name": db, "workers": 3, "spells": SPELLS, "operations": {operation: [{"work": 0.05}]}}
        | (leaf or {}),
    ]
    edges = [
        {"name": f"{web}:{orders}", "timeout": 0.5, "attempts": 1} | (outer or {}),
        {"name": f"{orders}:{db}", "timeout": 0.3, "attempts": 2, "retry_wait": 0.05} | (inner or {}),
    ]
    entries = [{"service": web, "rate": 20}]
    return {"kind": "graph", "duration": 90, "seed": 1, "log": {"metadata": False}} | {
        "services": services,
        "edges": edges,
        "entries": entries,
    }


def graph_of(document):
    return analyzer.analyze(analyzer.simulate(document), replay=False).graph


def test_services_edges_and_findings():
    found = graph_of(chain(outer={"attempts": 2}, leaf={"drops_expired": True}))
    assert {name: (edge.timeout, edge.most_attempts) for name, edge in found.edges.items()} == {
        "web:orders": (0.5, 2),
        "orders:db": (0.3, 2),
    }
    assert [found.services[name].workers for name in ("orders", "db")] == [None, 3]
    assert {one.kind for one in found.findings} == {
        "outer_timeout_too_short",
        "retries_multiply",
        "dead_work",
    }
    assert all(one.cost > 0 for one in found.findings)


def test_calls_in_turn_are_no_replicas_and_an_optional_one_is_told():
    document = chain()
    tail = {"work": 0.02, "slow_share": 0.1, "slow": [1, 2]}
    document["services"].append({"name": "ads", "operations": {"pick": [tail]}})
    document["services"][1]["operations"]["place"].append({"call": "ads", "optional": True})
    document["edges"].append({"name": "orders:ads", "timeout": 0.1})
    found = graph_of(document)
    assert [found.edges[name].optional for name in ("orders:db", "orders:ads")] == [False, True]
    assert {one.replicas for one in found.services.values()} == {1}


@pytest.mark.parametrize(
    ("middle", "cancels", "inherits"),
    [
        ({}, False, False),
        ({"cancels": True}, True, False),
        ({"cancels": True, "inherits_deadline": True}, True, True),
    ],
)
def test_an_equal_timer_on_the_next_hop_is_no_cancellation(middle, cancels, inherits):
    found = graph_of(chain(inner={"timeout": 0.5, "attempts": 1}, middle=middle)).services["orders"]
    assert (found.cancels, found.inherits_deadline) == (cancels, inherits)


@pytest.mark.long
def test_the_derivatives_against_reruns():
    graphs = simulated.calm_graphs(12)
    latency, timeouts = np.array([row for each in graphs for row in simulated.derivative_errors(each)]).T
    assert latency.max() <= 1e-4
    assert np.nanmedian(timeouts) <= 0.25
    assert np.nanmean(timeouts) <= 0.55


def test_advice_saves_requests_and_bears_losses():
    settings, (today, advised, lossy_today, lossy_advised) = simulated.advice_of(chain())
    assert advised <= 0.4 * today
    assert lossy_advised <= lossy_today
    assert settings["orders:db"]["attempts"] * settings["web:orders"]["attempts"] <= 4
    assert settings["orders:db"]["timeout"] <= settings["web:orders"]["timeout"]


@pytest.mark.usefixtures("fewest_replays")
def test_stated_workers_that_the_spans_contradict_are_not_trusted():
    found = analyzer.whatif(analyzer.simulate(chain()), parameters=analyzer.Parameters(workers={"db": 100}))
    assert "The spans of 'db' show 3 workers, and not the 100" in found.verdict.reasons[0]


@pytest.mark.parametrize("operation", ["Stock/GetLevel", "Payments/Charge"])
def test_advice_on_calm_traces_is_careful(operation):
    document = chain(operation=operation, leaf={"operations": {operation: [{"work": 0.002}]}})
    del document["services"][2]["spells"], document["edges"]
    advice = analyzer.tune(analyzer.simulate(document | {"duration": 30})).advice
    outer = advice["web:orders"].advised
    inner = advice["orders:db"].advised
    assert min(one.timeout or 1 for one in (outer, inner)) >= 0.1
    assert outer.attempts * inner.attempts <= 4
    assert inner.attempts == 1 or "Get" in operation


def test_the_chart_counts_requests_and_not_calls():
    found = analyzer.analyze(analyzer.simulate(chain()), replay=False)
    course, graph = found._pictures.course, found.graph
    assert (course.requests.sum(), course.unanswered.sum()) == approx(
        (graph.count, graph.count * (1 - graph.success))
    )


@pytest.mark.usefixtures("few_replays")
def test_convert_gives_the_same_answers(samples, tmp_path):
    analyzer.convert(spans := samples / "shop.otlp.jsonl.gz", tmp_path / "trace")
    before, after = (
        analyzer.whatif(file, scale=2).to_dict()["predicted"] for file in (spans, tmp_path / "trace")
    )
    assert after["graph"]["success"] == approx(before["graph"]["success"], abs=1e-3)


def test_the_gate_takes_a_graph(cli, samples, tmp_path):
    rule = (
        f'format = 1\n[[rules]]\nname = "a"\ntrace = "{samples / "shop.otlp.jsonl.gz"}"\nmin_success = 0.95\n'
    )
    for more, status in (("", 1), ('endpoint = "browse"', 0)):
        (tmp_path / "rules.toml").write_text(rule + more)
        assert cli("check", tmp_path / "rules.toml").status == status


@pytest.mark.usefixtures("fewest_replays")
def test_names_stay_text_in_the_tree_and_on_the_page(cli, tmp_path):
    analyzer.simulate(chain(names=HOSTILE) | {"duration": 40}, tmp_path / "trace")
    done = cli("analyze", tmp_path / "trace", "--html", tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert HOSTILE[0] in done.out
    assert "\x1b" not in done.out + page.text
    assert "script" not in page.tags
    assert HOSTILE[2] in page.text
