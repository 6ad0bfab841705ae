"""The whole loop on real programs: record behind a proxy, paste what `tune --config` prints, rerun, compare.

python benchmarks/recording/loop.py FOLDER [SYSTEM...]

`ipa-analyzer` must be on the path. A log of before that is already in FOLDER is used again.
"""

import json
import subprocess
import sys
from pathlib import Path

import yaml
from plan import Table, base_settings
from record import SYSTEMS, record, totals
from running import record_all

LOOPS = ("behind_nginx", "behind_envoy")
DEADLINE = 3.0


def ask(*arguments: object) -> Table:
    """Run ipa-analyzer, and return its JSON."""
    done = subprocess.run(
        ["ipa-analyzer", *map(str, arguments), "--json"], check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)


def pasted(proxy: str, advice: Table) -> str | Table:
    """Return the settings for the whole server, which take the place of today's."""
    if proxy == "nginx":
        return advice["config"]
    parts = [yaml.safe_load(part["text"]) for part in advice["config_parts"] if not part["names"]]
    return {key: value for part in parts for key, value in part.items()}


def run(folder: Path, stage: str, changes: dict[str, Table]) -> None:
    """Record each system. Keep the proxy's log, and the totals as the clients saw them."""
    jobs = [(name, SYSTEMS[name], base_settings(SYSTEMS[name]) | change) for name, change in changes.items()]
    for name, done in zip(changes, record_all(record, jobs), strict=True):
        (folder / f"{name}.{stage}.log").write_bytes(done["access"])
        in_time = sum(row.outcome == "ok" and row.end - row.start <= DEADLINE for row in done["asked"])
        seen = totals(done["asked"]) | {"in_time": in_time / len(done["asked"]), "lateness": done["lateness"]}
        (folder / f"{name}.{stage}.json").write_text(json.dumps(seen) + "\n")


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    run(folder, "before", {name: {} for name in names if not (folder / f"{name}.before.log").exists()})
    advice = {}
    changes = {}
    for name in names:
        proxy = SYSTEMS[name]["proxy"]
        advice[name] = ask("tune", folder / f"{name}.before.log", "--deadline", DEADLINE, "--config", proxy)
        (folder / f"{name}.config").write_text(advice[name]["config"])
        changes[name] = {"config": pasted(proxy, advice[name])}
    run(folder, "after", changes)
    print("| System | Answered | Promised | Real | p99 | Promised | Real | compare predicted | Came true |")
    print("|---" * 9 + "|")
    for name in names:
        compared = ask("compare", folder / f"{name}.before.log", folder / f"{name}.after.log")
        before, after = (
            json.loads((folder / f"{name}.{stage}.json").read_text()) for stage in ("before", "after")
        )
        promised = advice[name]["server_wide"]
        share = "{value:.1%} ({low:.1%} to {high:.1%})"
        cells = (
            name,
            f"{before['success_share']:.1%}",
            share.format(**promised["success"]),
            f"{after['success_share']:.1%}",
            f"{before['latency_p99']:.2f} s",
            "{value:.2f} s ({low:.2f} to {high:.2f})".format(**promised["p99"]),
            f"{after['latency_p99']:.2f} s",
            share.format(**compared["predicted"]["requests"]["success"]) if compared["predicted"] else "-",
            str(compared["came_true"]),
        )
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(LOOPS))
