"""Systems and traces that several test modules share."""

import functools
import json
from pathlib import Path

import numpy as np
import polars as pl
from hypothesis import strategies as st

from analyzer.flow.fit.fluid import fit_fluid_log
from analyzer.flow.fit.given import read_given
from analyzer.flow.fit.packets import fit_packet_log
from analyzer.flow.simulators.logs import simulate_trace
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.scenario import build_scenario
from analyzer.support.parameters import Parameters
from analyzer.trace.rows import NO_SEQ, Event, concatenate

WANDERING = {"kind": "random", "mean": 500_000, "spread": 0.3, "hold": 0.5}
TIMEOUTS, RAMPS, FLOOR = (0.06, 0.08, 0.1), (300_000, 400_000, 500_000), 40_000


def three_nodes(duration=30, base_delay=0.0, capacity=WANDERING, each=None, seed=1, **tables):
    """A packet scenario whose log has no metadata. `each` adds keys to every node."""
    nodes = [
        {"name": name, "timeout": timeout + base_delay, "ramp": ramp, "floor": FLOOR, **(each or {})}
        for name, timeout, ramp in zip("abc", TIMEOUTS, RAMPS, strict=True)
    ]
    return {
        "kind": "packet",
        "duration": duration,
        "seed": seed,
        "base_delay": base_delay,
        "capacity": capacity,
        "nodes": nodes,
        **tables,
        "packets": {"size": 500, **tables.get("packets", {})},
        "log": {"metadata": False, **tables.get("log", {})},
    }


def scenario(document):
    """Return the document's scenario. It is shared between tests, which must not change it."""
    return _cached_scenario(json.dumps(document))


@functools.lru_cache(256)
def _cached_scenario(text):
    return build_scenario(json.loads(text), Path("scenario.toml"))


def rebuild(trace, **parameters):
    given = read_given(trace, Parameters(**parameters))
    if trace.fluid:
        return fit_fluid_log(trace, given, None, None)
    return fit_packet_log(trace, given, None, None)[0]


def rebuild_scenario(document):
    return rebuild(simulate_trace(scenario(document)))


FEATURES = ("equal_timeouts", "base_delay", "backoff", "cost", "jumps", "outages")


def random_fluid(seed, features):
    """A fluid scenario of a few cycles, with the generalisations named."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 6))
    base_delay = rng.uniform(0.05, 0.5) if "base_delay" in features else 0.0
    timeouts = rng.uniform(0.2, 0.8, count) + base_delay
    nodes = [
        {
            "name": f"n{index}",
            "timeout": timeouts[0 if "equal_timeouts" in features else index],
            "ramp": rng.uniform(1, 4) / count,
            "floor": rng.uniform(0.5, 4) / count,
            "start_rate": rng.uniform(0, 14) / count,
            "backoff": rng.uniform(0, 0.5) if "backoff" in features else 0,
            "cost": rng.uniform(0.5, 2) if "cost" in features else 1,
            "jumps": rng.uniform(0, [25, 12 / count], (3 if "jumps" in features else 0, 2)).tolist(),
        }
        for index in range(count)
    ]
    law = {"law": "on_off", "spread": 0.15} if "outages" in features else {"law": "lognormal", "spread": 0.4}
    capacity = {"kind": "random", "mean": 10, "hold": 1.5, **law}
    document = {"kind": "fluid", "duration": 25, "seed": seed, "base_delay": base_delay, "capacity": capacity}
    return {**document, "nodes": nodes}


fluid_documents = st.builds(random_fluid, st.integers(0, 10**6), st.sets(st.sampled_from(FEATURES)))


def simulated(document):
    return simulate_trace(scenario(document))


def frame_of(document):
    """Return the scenario's log, as a polars frame with no metadata."""
    trace = simulated(document)
    rows = concatenate(list(trace.read()))
    return pl.DataFrame(
        {
            "time": rows.time,
            "event": np.array([event.name.lower() for event in Event])[rows.event],
            "node": pl.Series([*trace.nodes, None]).gather(rows.node % (len(trace.nodes) + 1)),
            "seq": pl.Series(rows.seq).replace(NO_SEQ, None),
            "size": rows.size,
            "value": pl.Series(rows.value, nan_to_null=True),
        }
    )


def rerun(document, timeouts, seeds=range(100, 130)):
    """Return the true mean goodput of each node at these timeouts, on fresh draws of the link."""
    runs = (scenario({**document, "seed": seed}) for seed in seeds)
    good = [run_packets(run.system.with_timeouts(timeouts), run.packets, run.seed).good[0] for run in runs]
    return np.mean(good, axis=0) / document["duration"]
