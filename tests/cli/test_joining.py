"""--join, --format and --log-format, through the commands."""

import json

from tests.importers.logs.writers import LOGS


def parts(tmp_path):
    rows = LOGS["nginx access log"].splitlines(keepends=True)
    for name, some in (("access.log.1", rows[:5]), ("access.log", rows[5:])):
        (tmp_path / name).write_text("".join(some))
    return [tmp_path / "access.log", tmp_path / "access.log.1"]


def test_join_makes_one_result_of_rotated_files(cli, tmp_path):
    def counts(*flags):
        results = cli("analyze", *parts(tmp_path), "--json", "--no-replay", *flags).out.splitlines()
        return [json.loads(result)["requests"]["count"] for result in results]

    assert (counts(), counts("--join")) == ([7, 5], [12])


def test_a_prediction_takes_several_files_only_with_join(cli, tmp_path):
    assert "pass --join" in cli("whatif", *parts(tmp_path), "--scale", "2").err


def test_no_output_replaces_a_part(cli, tmp_path):
    files = parts(tmp_path)
    for command, flag in (("analyze", "--html"), ("convert", "-o")):
        assert "would replace an input" in cli(command, *files, "--join", flag, files[1]).err


def test_the_flags_reach_the_reader(cli, tmp_path):
    (log := tmp_path / "log").write_text("1750000000.100 200 0.050\n1750000000.900 504 0.500\n")
    flags = ("-o", tmp_path / "t.parquet", "--log-format", "$msec $status $request_time")
    assert "2 transmissions" in cli("convert", log, *flags).out
    assert "--format says 'k6'" in cli("convert", log, *flags, "--format", "k6").err
