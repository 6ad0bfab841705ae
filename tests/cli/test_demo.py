import json

import pytest

from analyzer.cli.demo import SAMPLES

pytestmark = pytest.mark.usefixtures("fewest_replays")


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_demo_runs_anywhere_and_ends_with_the_next_command(cli, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    done = cli("demo", kind)
    assert (done.status, "warning" in done.err) == (0, False)
    assert f"\n{SAMPLES[kind].file} " in done.out
    assert done.out.splitlines()[-1].split() == ["ipa-analyzer", "analyze", SAMPLES[kind].example]
    assert not list(tmp_path.iterdir())


def test_a_demo_is_the_analysis_of_its_sample(cli, samples, monkeypatch):
    monkeypatch.chdir(samples)
    report = json.loads(cli("demo", "tcp", "--json").out)
    assert report == json.loads(cli("analyze", "tcp_lossy.pcap.gz", "--json").out)
    assert report["model"] == "tcp"
