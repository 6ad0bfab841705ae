"""The web page."""

import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.report.drawing import figures
from tests.conftest import HOSTILE
from tests.flow.systems import frame_of, three_nodes

pytestmark = pytest.mark.usefixtures("fewest_replays")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def page(cli, tmp_path):
    def write(trace, *flags):
        assert cli("analyze", trace, "--html", tmp_path / "page.html", *flags).status == 0
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return write


def test_the_page_holds_every_part_and_fetches_nothing(page, samples):
    source = page(samples / "udp_real.parquet")
    found = Page(source)
    for part in (
        "Goodput was 94.9 kB/s",
        "capacity",
        "timeout period",
        "IPA's tangent",
        "Jacobian",
        "Timer audit",
    ):
        assert part in found.text
    assert found.tags.count("svg") == 4
    assert all(link.startswith("#") for link in found.links)
    assert not re.search(r"url\((?!#)|@import|https?:", source)
    assert page(samples / "udp_real.parquet") == source


def test_a_tcp_page_draws_the_minimum_timeouts(page, samples):
    assert "plausible range" in Page(page(samples / "tcp_stall.pcap.gz")).text


def test_names_stay_text(page, hostile):
    found = Page(page(hostile))
    assert not {"script", "b"} & set(found.tags)
    assert HOSTILE[2] in found.text
    assert "\x1b" not in found.text


def test_many_nodes_with_the_longest_names_stay_under_2_mb(page, tmp_path):
    crowd = {"name": "<" * 990, "count": 300, "timeout": 0.1, "ramp": 3000, "floor": 300}
    frame_of(three_nodes(8, packets={"size": 200}) | {"nodes": [crowd]}).write_parquet(tmp_path / "trace")
    assert len(page(tmp_path / "trace", "--force", "--jacobian").encode()) < 2_000_000


def test_thinning_keeps_a_single_peak():
    frame = frame_of(three_nodes(100))
    late = (pl.col("event") == "ack") & (pl.col("node") == "a") & (pl.col("seq") == 7777)
    found = analyzer.analyze(frame.with_columns(time=pl.col("time") + 3 * late), replay=False)
    assert 3 < np.nanmax(figures._thinned(found._pictures.whole, 50).longest) == found.round_trip.longest[0]


def test_without_matplotlib_the_tables_remain(page, samples, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    found = Page(page(samples / "udp_real.parquet"))
    assert "svg" not in found.tags
    assert "table" in found.tags
    assert "pip install matplotlib" in found.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_draws_the_page(page, hostile, tmp_path):
    from matplotlib.image import imread

    page(hostile)
    quiet = [
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags = ["--headless", "--disable-gpu", "--no-first-run", *quiet, "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1000,2400"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def chromium(flag):
        command = ["chromium", *flags, flag, (tmp_path / "page.html").as_uri()]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout

    parsed = Page(chromium("--dump-dom"))
    assert parsed.tags.count("svg") >= 2
    assert "script" not in parsed.tags
    chromium(f"--screenshot={tmp_path / 'shot.png'}")
    red, _, blue = imread(tmp_path / "shot.png")[..., :3].transpose(2, 0, 1)
    assert np.count_nonzero(blue - red > 0.3) > 3000  # The curves, beyond the answer's thin blue bar.
