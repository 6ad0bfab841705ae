"""Scenarios of requests, and their logs."""

from pathlib import Path

import numpy as np
import polars as pl

from analyzer.requests.engine.simulator import simulate
from analyzer.requests.predict.measures import Scoring, measure
from analyzer.requests.system.scenario import build_scenario

SPELLS = {"gap": [10, 16], "length": [1.5, 3], "factor": 4}
PAUSES = {"gap": [10, 16], "length": [0.8, 1.4]}
BURSTS = {"gap": [10, 16], "length": [1.5, 2.5], "factor": 3}


def scenario(server, *nodes, duration=90, seed=1, **more):
    usual = {"name": "api", "timeout": 0.7, "attempts": 2, "retry_wait": 0.5, "retry_jitter": 1}
    tables = [usual | ({} if "users" in node else {"rate": 30}) | node for node in nodes or [{}]]
    document = {"kind": "requests", "duration": duration, "seed": seed, "server": server, "nodes": tables}
    return build_scenario(document | {"log": {"metadata": False}} | more, Path("scenario.toml"))


def log_of(made):
    return simulate(made.system, made.seed, record=True).log()


def rerun(made, deadline=None):
    scoring = Scoring(made.system.duration, np.zeros(len(made.system.edges), int))
    runs = [measure(simulate(made.system, seed).requests, scoring, deadline) for seed in range(50, 59)]
    return sorted(runs, key=lambda run: run.success)[4]


def table_of(made):
    """As a client would write it."""
    log = log_of(made)
    return pl.DataFrame(
        {
            "start_s": log.start,
            "end_s": log.end,
            "client": [made.nodes[one] for one in log.edge],
            "request_id": [f"{opened:.9f}" for opened in log.opened],
            "attempt": log.number + 1,
            "outcome": [("ok", "timeout", "rejected")[one] for one in log.ending],
        }
    )
