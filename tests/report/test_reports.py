"""What the terminal shows."""

import re

import pytest

import analyzer
from analyzer.support.units import show_rate
from tests.flow.systems import frame_of, three_nodes


def widest(text):
    return max(map(len, text.splitlines()[1:]))


def test_the_report_opens_with_the_answer(cli, samples):
    found, done = analyzer.analyze(samples / "udp_real.parquet"), cli("analyze", samples / "udp_real.parquet")
    answer = " ".join(done.out.split("\n\n")[1].split())
    assert done.status == 0
    assert answer.startswith(
        f"Goodput was {show_rate(found.goodput.total)}, and 23% of the bytes sent timed out."
    )
    assert "Set the timeout of 'a' to 48 ms" in answer
    assert show_rate(found.advice.gain.value, sign=True) in answer
    assert answer.endswith("the verdict is trusted.")
    assert re.search(r"^a +60 ms +120 kB/s +1[56][.\d]* kB/s ", done.out, re.MULTILINE)
    assert "c: 100 ms" in done.out
    assert "Run ipa-analyzer tune on this trace" in done.words
    assert "Shorter helps because" in answer
    slope = found.slope.gradient[1] * 0.01 / found.goodput.total
    assert re.search(rf"^b +10 ms +{100 * slope:.1f}% ", done.out, re.MULTILINE)
    assert "Jacobian" not in done.out
    assert "`" not in done.out
    assert "\x1b" not in done.out + done.err


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["analyze", "udp_real.parquet", "--jacobian", "--events"], "This is the Jacobian"),
        (["analyze", "udp_real.parquet", "--no-replay", "--from", "5s", "--to", "15s"], "3 nodes, 10 s"),
        (["analyze", "heavy_tail.parquet", "--events"], "head_rate_jump"),
        (["analyze", "requests.csv"], "Verdict: caution"),
        (["analyze", "tcp_stall.pcap.gz"], "rto_min"),
        (
            ["whatif", "udp_real.parquet", "--set", "a=48ms", "--sweep"],
            "If you set the timeout of 'a' to 48 ms",
        ),
        (["whatif", "udp_real.parquet", "--set", "1h"], "cannot support a prediction"),
        (["whatif", "tcp_stall.pcap.gz", "--min-timeout", "400ms", "--sweep"], "minimum timeout to 400 ms"),
        (["tune", "heavy_tail.parquet", "--selfish", "--min-share", "20%"], "less than with the recommended"),
        (["tune", "tcp_stall.pcap.gz"], "tcp_rto_min_us"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
@pytest.mark.usefixtures("fewest_replays")
def test_every_report_fits_80_columns_in_any_locale(cli, samples, monkeypatch, locale, arguments, expected):
    monkeypatch.chdir(samples)
    monkeypatch.setenv("LC_ALL", locale)
    done = cli(*arguments)
    assert done.status == 0
    assert expected in done.words
    assert widest(done.out) <= 80
    assert done.out.isascii() == (locale == "C")
    assert "\\u" not in done.out


def test_ipa_alone_advises_on_all_timeouts_together(cli, samples):
    words = cli("analyze", samples / "udp_real.parquet", "--no-replay").words
    assert "Make all timeouts 10% shorter: by IPA alone, goodput should change by +" in words
    assert "figures for single nodes do not hold here" in words


def test_tune_says_where_it_stopped_and_why_it_differs_from_analyze(cli, samples, monkeypatch):
    file = samples / "udp_real.parquet"
    tuned = analyzer.tune(file)
    assert tuned.at_bound == (None, "lower", "lower")
    monkeypatch.setattr("analyzer.api.tune", lambda *_, **__: tuned)  # The search is the slow part.
    words = cli("tune", file).words
    assert "For 'b' and 'c' the search stopped at its lower bound" in words
    assert "analyze advises 48 ms for 'a', against 67.4 ms here" in words


@pytest.mark.parametrize("count", [1, 130])
@pytest.mark.usefixtures("fewest_replays")
def test_one_node_or_many(cli, tmp_path, count):
    crowd = {"name": "sender", "count": count, "timeout": 0.1, "ramp": 1e6 / count, "floor": 1e5 / count}
    frame_of(three_nodes(10, packets={"size": 200}) | {"nodes": [crowd]}).write_parquet(tmp_path / "trace")
    done = cli("analyze", tmp_path / "trace", "--jacobian", "--force")
    assert widest(done.out) <= 80
    assert len(done.out.splitlines()) < 220
    assert ("12 of 130 nodes" in done.words) == (count == 130)
    assert ("130 at 100 ms" in done.words) == (count == 130)
    assert f"sender{count} " in cli("analyze", tmp_path / "trace", "--no-replay", "--top", "0").out


def test_a_quiet_trace_says_how_close_it_came(cli, tmp_path):
    quiet = three_nodes(10, 0.02, {"kind": "steady", "rate": 500_000}, {"ramp": 0})
    frame_of(quiet).write_parquet(tmp_path / "trace")
    assert "give --timeout to compare" in cli("analyze", tmp_path / "trace").words
    assert re.search(
        r"closest came to 4\d% of its timeout", cli("analyze", tmp_path / "trace", "--timeout", "50ms").words
    )


@pytest.mark.parametrize("command", [["analyze", "--jacobian", "--events"], ["whatif"], ["tune"]], ids=str)
@pytest.mark.usefixtures("fewest_replays")
def test_names_stay_text(cli, hostile, command):
    done = cli(*command, hostile)
    assert done.status == 0
    assert not re.search("[\x00-\x09\x0b-\x1f]", done.out + done.err)
    for shown in ("[bold red]a[/]", r"\x1b[2J\x07b\n", r"[link=x]\x1b[31m<b>"):
        assert shown in done.out.replace("\n", "")


def test_the_jacobian_is_shaded_by_sign_on_a_colour_terminal(cli, samples, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "COLORTERM": "truecolor", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    out = cli("analyze", samples / "udp_real.parquet", "--jacobian").out
    cells = re.findall(r"48;2;(\d+);\d+;(\d+)m +([-+])", out)
    assert {sign for _, _, sign in cells} == {"+", "-"}
    assert all((int(blue) > int(red)) == (sign == "+") for red, blue, sign in cells)
