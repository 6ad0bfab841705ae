"""What the terminal and the page show of a log of requests."""

import re

import polars as pl
import pytest

import analyzer
from analyzer.report.requests.advice import promise
from analyzer.results.advice import Drill
from tests.conftest import HOSTILE
from tests.requests.logs import service_log

pytestmark = pytest.mark.usefixtures("fewest_replays")

COMMANDS = [["analyze"], ["whatif", "--scale", "0.5", "--attempts", "3", "--sweep"], ["tune"]]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_the_words_are_those_of_requests_and_fit_80_columns(cli, samples, monkeypatch, command):
    monkeypatch.setenv("LC_ALL", "C")
    done = cli(*command, samples / "checkout.csv.gz")
    assert (done.status, done.out.isascii()) == (0, True)
    assert max(map(len, done.out.splitlines()[1:])) <= 80
    assert not re.search(r"(?i)B/s|\bbytes?\b|packet|ramp|floor|goodput|\bnodes?\b|`", done.out)


def test_it_opens_with_the_owners_questions(cli, samples, tmp_path):
    out = cli("analyze", samples / "checkout.csv.gz", "--html", tmp_path / "page.html").out
    questions = ["Are we safe?", "What should we set?"]
    assert [line for line in out.splitlines()[:12] if line in questions] == questions
    assert {"What would it buy?", "Requests answered, against the timeout"} <= set(out.splitlines())
    page = (tmp_path / "page.html").read_text()
    assert (page.count("<svg"), "B/s" in page, "goodput" in page) == (3, False, False)
    assert "Unanswered requests, by when they were sent" in page


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_names_stay_text(cli, samples, tmp_path, command):
    table = pl.read_csv(samples / "checkout.csv.gz").head(1500)
    table.with_columns(pl.col("client").replace(["web", "jobs"], HOSTILE[:2])).write_parquet(tmp_path / "log")
    done = cli(*command, tmp_path / "log")
    assert HOSTILE[0] in done.out
    assert not re.search("[\x00-\x09\x0b-\x1f]", done.out + done.err)


def test_a_factor_on_timeouts_that_never_fired_is_a_change(cli, samples):
    calm = ("whatif", samples / "checkout.csv.gz", "--to", "8s", "--scale")
    assert "If you change the timeouts that never fired" in cli(*calm, 0.5).words
    assert "In a rerun with no change" in cli(*calm, 1).words


def test_an_outage_that_ended_by_itself_is_not_called_a_storm(cli, tmp_path):
    service_log(120, speed=[(30, 4, 0.001)], attempts=1).write_csv(tmp_path / "log.csv")
    words = cli("analyze", tmp_path / "log.csv").words
    assert ("an outage of" in words, "a storm of" in words) == (True, False)


def test_advice_whose_gain_does_not_show_in_the_log_says_what_it_buys(samples):
    advice = analyzer.analyze(samples / "checkout.csv.gz").requests.advice

    def said(gain):
        drills = [Drill("log", 0, 0.9, 0.9, 0, 0), Drill("lost", 0.02, 0.9, 0.9 + gain, 0, 0)]
        return promise(advice.settings, advice.today, advice.today, drills)

    assert said(0).endswith("in the log.")
    assert said(0.0011).endswith("The gain is small: at best 0.11% of the requests.")
    assert said(0.02).endswith("It pays with 2% of attempts lost: 92.0% against 90.0%.")
