"""Results at a prompt and in a notebook."""

import pickle
import re

import pytest
from matplotlib.figure import Figure

import analyzer
from analyzer.report import notebook

pytestmark = pytest.mark.usefixtures("fewest_replays")

RESULTS = {
    "flow": lambda folder: analyzer.analyze(folder / "udp_real.parquet", replay=False),
    "requests": lambda folder: analyzer.analyze(folder / "checkout.csv.gz", replay=False),
    "tcp": lambda folder: analyzer.analyze(folder / "tcp_stall.pcap.gz"),
    "sweep": lambda folder: analyzer.whatif(folder / "heavy_tail.parquet", sweep=True),
    "flow whatif": lambda folder: analyzer.whatif(folder / "heavy_tail.parquet", scale=0.8),
    "requests whatif": lambda folder: analyzer.whatif(folder / "checkout.csv.gz", scale=2),
    "tcp tune": lambda folder: analyzer.tune(folder / "tcp_stall.pcap.gz"),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_is_short_has_html_and_plots_itself(samples, kind):
    result = pickle.loads(pickle.dumps(RESULTS[kind](samples)))
    text, page, figure = repr(result), result._repr_html_(), result.plot()
    assert isinstance(result, getattr(analyzer, type(result).__name__))
    assert text.startswith(f"{type(result).__name__} of")
    assert f"Verdict: {result.verdict.level}" in text
    assert 3 <= len(text.splitlines()) <= 14
    assert 'class="answer"' in page.partition("<details>")[0]
    assert all(axes.has_data() for axes in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_each_chart_of_the_page_is_drawn_by_name_into_a_given_axis(samples):
    result = pickle.loads(pickle.dumps(analyzer.analyze(samples / "udp_real.parquet")))
    with pytest.raises(analyzer.InputError, match="no chart 'pie'") as refusal:
        result.plot("pie")
    names = str(refusal.value).partition("it has ")[2].split(", ")
    assert " ".join(sorted(names)) == (
        "derivatives ipa_jacobian jacobian rates rates_whole round_trips round_trips_whole sweep"
    )
    figure = Figure()
    for name, axes in zip(names, figure.subplots(len(names)), strict=True):
        assert result.plot(name, ax=axes) is figure
        assert axes.has_data()
    timeouts, slopes = result.plot("derivatives").axes[0].lines[0].get_data()
    assert (tuple(timeouts), tuple(slopes)) == (result.parameters.timeout, result.slope.gradient)


def test_a_check_names_what_failed(samples, tmp_path):
    rules = f"[[rules]]\nname = 'fast'\ntrace = '{samples / 'heavy_tail.parquet'}'\nmin_goodput = 1e12"
    (tmp_path / "rules.toml").write_text(rules)
    report = analyzer.check(tmp_path / "rules.toml")
    assert "1 failed.\nfast:" in repr(report)
    assert "FAIL" in report._repr_html_()
    assert [bar.get_width() for bar in report.plot().axes[0].patches] == [0, 1]


def test_names_stay_text_and_our_style_stays_ours(hostile):
    result = analyzer.analyze(hostile, replay=False)
    page = result._repr_html_()
    assert "\x1b" not in repr(result) + page
    assert "<script" not in page
    assert result.plot()._repr_png_()
    style = page.partition("<style>")[2].partition("</style>")[0]
    selectors = [one.strip() for rule in re.findall(r"([^{}]+)\{", style) for one in rule.split(",")]
    assert all(one.startswith(".ipa-analyzer") for one in selectors)


def test_without_matplotlib_the_extra_is_named(samples, monkeypatch):
    monkeypatch.setattr(notebook, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="extra 'html'"):
        RESULTS["flow"](samples).plot()
