import json
import shutil
from xml.etree import ElementTree

import pytest


@pytest.fixture
def check(cli, samples, tmp_path):
    for name in (
        "udp_real.parquet",
        "udp_real.json",
        "heavy_tail.toml",
        "three_senders.toml",
        "tcp_stall.pcap.gz",
    ):
        shutil.copy(samples / name, tmp_path)

    def run(rule, *flags):
        (tmp_path / "rules.toml").write_text(f"[[rules]]\n{rule}")
        return cli("check", tmp_path / "rules.toml", *flags)

    return run


@pytest.mark.usefixtures("few_replays")
def test_the_example_passes(cli, samples, tmp_path):
    assert cli("check", samples / "rules.toml", "--junit", tmp_path / "out.xml").status == 0
    root = ElementTree.parse(tmp_path / "out.xml").getroot()
    assert (root.get("failures"), root.get("tests"), len(root.findall("*/testcase"))) == ("0", "15", 15)


@pytest.mark.parametrize(
    ("key", "passing", "failing"),
    [
        ("min_goodput", 94_000, 96_000),
        ("min_node_goodput", 15_000, 30_000),
        ("max_timeout_share", 0.25, 0.2),
        ("max_elasticity", 1, 0.1),
    ],
)
def test_each_limit_passes_and_fails(check, key, passing, failing):
    assert [check(f'trace = "udp_*.parquet"\n{key} = {limit}').status for limit in (passing, failing)] == [
        0,
        1,
    ]


def test_a_verdict_and_a_limit_that_cannot_be_decided(check):
    short = 'trace = "udp_real.parquet"\nto = "3s"\nverdict = '
    assert [check(f'{short}"{level}"').status for level in ("trusted", "caution")] == [1, 0]
    done = check('trace = "tcp_stall.pcap.gz"\nmodel = "flow"\nmax_elasticity = 100')
    assert done.status == 1
    assert "gives no expected slope" in done.words


def test_a_regression_fails(check, tmp_path):
    saved = json.loads((tmp_path / "udp_real.json").read_text())
    saved["goodput"]["total"] *= 1.05
    (tmp_path / "better.json").write_text(json.dumps(saved))
    rule = 'trace = "udp_real.parquet"\nbaseline = "better.json"\n'
    assert [check(rule).status, check(f"{rule}max_regression = 0.06").status] == [1, 0]


def test_finite_differences_catch_a_wrong_parameter(check):
    rule = 'scenario = "heavy_tail.toml"\nfinite_differences = 1e-5\n'
    assert [check(rule).status, check(f"{rule}parameters = {{backoff = {{west = 0.2001}}}}").status] == [0, 1]


def test_names_stay_text_in_junit(check, hostile, tmp_path):
    rule = 'name = "</testsuite>\\u0001&"\ntrace = "*b>.parquet"\nmin_node_goodput = 1e9'
    assert check(rule, "--junit", tmp_path / "out.xml").status == 1
    (suite,) = ElementTree.parse(tmp_path / "out.xml").getroot()
    assert suite.get("name") == r"</testsuite>\x01&"
    assert r"\x1b[31m<b>" in suite[0].get("name")
    assert "[bold red]a[/]" in suite.find("testcase/failure").get("message")


def test_each_junit_case_has_its_own_name_and_a_time(check, tmp_path):
    rule = 'name = "{}"\ntrace = "udp_real.parquet"\nmin_goodput = {}\n'
    rules = [rule.format(*one) for one in (("same", 1), ("other", 1), ("same", 1e9))]
    done = check("[[rules]]\n".join(rules), "--junit", tmp_path / "out.xml", "--json")
    root = ElementTree.parse(tmp_path / "out.xml").getroot()
    cases = root.findall("*/testcase")
    assert [(one.get("name"), one.get("tests"), one.get("failures")) for one in root] == [
        ("same", "2", "1"),
        ("other", "1", "0"),
    ]
    assert len({case.get("name") for case in cases}) == 3
    assert sum(float(case.get("time")) for case in cases) == pytest.approx(float(root.get("time")), abs=1e-5)
    assert "seconds" not in done.out


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('trace = "udp_real.parquet"', "rules[1]: the rule sets no limit"),
        ("min_goodput = 1", "either a trace or a scenario"),
        ('trace = "udp_real.parquet"\nmin_godput = 1', "'min_godput' was unexpected"),
        ('trace = "none*"\nmin_goodput = 1', "no file matches"),
        ('trace = "udp_real.parquet"\nbaseline = "heavy_tail.toml"', "not valid JSON"),
        ('scenario = "three_senders.toml"\nfinite_differences = 1e-5', "needs a fluid scenario"),
        ("trace = ", "not valid TOML"),
    ],
)
def test_bad_rules_are_bad_input(check, rule, message):
    done = check(rule)
    assert done.status == 2
    assert message in done.err
