"""Seeded traces that are valid but senseless. Each gets a report or a refusal, and never an internal
error."""

import json

import numpy as np
import polars as pl
import pytest

from tests.flow.systems import frame_of, random_fluid, three_nodes

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("fewest_replays")]


def scribbled(rng):
    """A few attempts at any scale, with any of their answers missing."""
    count, scale = int(rng.choice([1, 2, 3, 10, 300])), rng.choice([1e-9, 1e-3, 1, 1e6])
    sent = np.sort(rng.uniform(0, 10, count)).round(rng.choice([0, 1, 9]))
    columns = {"node": rng.integers(0, rng.choice([1, 3, 80]), count), "seq": np.arange(count)}
    columns["size"] = (
        rng.choice([[0, 0], [0, 1], [1e-9, 1e15], [500, 500]], 1)[0][rng.integers(0, 2, count)] * 1.0
    )
    frame = pl.DataFrame(columns)
    parts = [frame.with_columns(time=sent * scale, event=pl.lit("tx"))]
    for event in ("ack", "timeout"):
        delay = rng.choice([0, 0.01, 3]) * (rng.exponential(1, count) if rng.random() < 0.7 else 1)
        rows = frame.with_columns(time=(sent + delay) * scale, event=pl.lit(event))
        parts.append(rows.filter(rng.random(count) < rng.choice([0, 0.3, 1])))
    return pl.concat(parts)


def mangled(rng):
    """A sound log with some rows gone, its clock coarsened, or a node that falls silent."""
    link = rng.choice([{"law": "on_off"}, {"law": "pareto", "spread": 0.9}, {"mean": 5000}, {}])
    link = {"kind": "random", "mean": 500_000, **link}
    frame = frame_of(
        three_nodes(rng.choice([0.3, 2]), rng.choice([0, 0.05]), link, seed=int(rng.integers(99)))
    )
    frame = frame.filter(rng.random(len(frame)) < rng.choice([1, 1, 0.9, 0.3]))
    frame = frame.filter((pl.col("node") != "a") | (pl.col("time") < rng.choice([0.1, 1, 9])))
    return frame.with_columns(pl.col("time").round(int(rng.choice([1, 2, 3, 9]))))


@pytest.mark.parametrize("seed", range(60))
def test_every_command_answers_or_refuses(cli, tmp_path, seed):
    rng, file = np.random.default_rng(seed), tmp_path / "trace"
    flags = [[], ["--force"], ["--force", "--timeout", "0.2"]][rng.integers(3)]
    if seed % 3 == 2:
        frame_of(random_fluid(seed, {"outages", "jumps"})).write_parquet(file)
        flags += [
            "--ramp",
            rng.choice([0, 1, 1e9]),
            "--floor",
            rng.choice([0, 1, 99]),
            "--timeout",
            rng.choice([0.01, 0.5, 99]),
        ]
    else:
        (scribbled, mangled)[seed % 3](rng).write_parquet(file)
    page = ["--html", tmp_path / "page"] * (seed % 7 == 0)
    for command in (
        ["analyze", "--jacobian", "--events", *page],
        ["whatif", "--scale", "0.7", "--sweep"],
        ["tune", "--common"],
    ):
        done = cli(*command, file, *flags)
        assert done.status == 0 or (done.status == 2 and f"error: {file}" in done.err)
        assert not {"nan", "inf", "+nan", "None"} & set(done.out.split())
    done = cli("analyze", file, "--json", *flags)
    assert done.status == 2 or json.loads(done.out)["verdict"]["level"] != "trusted"
