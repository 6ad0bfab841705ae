"""Records systems with no proxy, applies what `tune` advises, reruns them, and prints a Markdown table.

python benchmarks/recording/advised.py FOLDER [SYSTEM...]

`ipa-analyzer` must be on the path. Today's settings and the advice are each also run with a fifth more load.
Runs of today's settings that are already in FOLDER are used again.
"""

import json
import sys
from pathlib import Path

from loop import ask
from plan import Table, base_settings
from record import SYSTEMS, record, totals, write_log
from running import record_all

LOADS = (1.0, 1.2)


def run(folder: Path, stage: str, changes: dict[str, Table]) -> None:
    """Record each system at each load, and keep the log and the totals."""
    jobs = [
        (name, SYSTEMS[name], base_settings(SYSTEMS[name]) | change | {"load": load})
        for name, change in changes.items()
        for load in LOADS
    ]
    for (name, _, settings), done in zip(jobs, record_all(record, jobs), strict=True):
        stem = f"{name}.{stage}.x{settings['load']}"
        write_log(folder / f"{stem}.csv.gz", done["rows"])
        seen = totals(done["rows"]) | {"settings": settings, "lateness": done["lateness"]}
        (folder / f"{stem}.json").write_text(json.dumps(seen) + "\n")


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    logs = {name: folder / f"{name}.before.x1.0.csv.gz" for name in names}
    run(folder, "before", {name: {} for name in names if not logs[name].exists()})
    changes = {}
    for name in names:
        advised = {client: advice["advised"] for client, advice in ask("tune", logs[name])["advice"].items()}
        changes[name] = {
            "timeouts": {client: setting["timeout"] for client, setting in advised.items()},
            "max_attempts": max(setting["attempts"] for setting in advised.values()),
        }
    run(folder, "after", changes)
    print("| System | Settings | Load | Predicted | Real | Verdict |", "|---" * 6 + "|", sep="\n")
    for name in names:
        for file in (
            folder / f"{name}.{stage}.x{load}.json" for stage in ("before", "after") for load in LOADS
        ):
            seen = json.loads(file.read_text())
            (timeout,) = seen["settings"]["timeouts"].values()
            attempts = seen["settings"]["max_attempts"]
            load = seen["settings"]["load"]
            found = ask("whatif", logs[name], "--set", timeout, "--attempts", attempts, "--load", load)
            share = "{value:.1%} ({low:.1%} to {high:.1%})".format(
                **found["predicted"]["requests"]["success"]
            )
            print(
                f"| {name} | {timeout} s, {attempts} attempts | {load} | {share} | "
                f"{seen['success_share']:.1%} | {found['verdict']['level']} |"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["autoscaled", "cached"])
