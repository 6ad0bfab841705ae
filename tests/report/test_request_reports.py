"""What the terminal and the page show of a log of requests."""

import re

import polars as pl
import pytest

from tests.conftest import HOSTILE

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
