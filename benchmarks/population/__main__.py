"""Judges the estimator on random services, and prints a Markdown table.

python -m benchmarks.population [SEED or FIRST-LAST...] [--advice analyze|tune|none] [--faults] [--cache FILE]

The reruns that `--cache` keeps hold until services.py or simulator.py changes.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from analyzer.requests.predict import replay
from benchmarks.population.judge import MATTERS, Judged, figures, judge
from benchmarks.population.services import FORMS, draw


def seeds(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def faults(judged: Judged) -> Iterator[str]:
    if not judged.answered:
        yield "no answer"
    for each in judged.predictions:
        ours = each.predicted.success
        if each.miss > 0.005 or abs(ours.value - each.real.success) > 2 * MATTERS:
            shown = f"{ours.value:.2f} ({ours.low:.2f} to {ours.high:.2f}) {each.level}"
            yield f"{each.change}: {each.real.success:.2f}, predicted {shown}{' MISS' * (each.miss > 0)}"
    if judged.false_yes:
        yield "falsely called safe"
    if judged.harm >= MATTERS:
        yield f"{judged.advised[:2]} for {judged.service.today[:2]} costs {judged.harm:.2f}"
    if judged.gain < MATTERS <= judged.possible_gain:
        yield f"{judged.advised[:2]} gains {judged.gain:.2f} of {judged.possible_gain:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=seeds, default=[range(300)])
    parser.add_argument("--advice", choices=["analyze", "tune", "none"], default="analyze")
    parser.add_argument("--form", choices=list(FORMS), help="record every service in this form")
    parser.add_argument("--replays", type=int, help="the most for a prediction; fewer are quicker")
    parser.add_argument("--faults", action="store_true", help="list what went wrong")
    parser.add_argument("--cache", type=Path)
    given = parser.parse_args()
    replay._MOST_RUNS = given.replays or replay._MOST_RUNS
    cache = json.loads(given.cache.read_text()) if given.cache and given.cache.exists() else {}
    found = []
    for service in (draw(seed) for some in given.seeds for seed in some):
        service = replace(service, form=given.form or service.form)
        found.append(judge(service, cache, None if given.advice == "none" else given.advice))
        if given.faults and (lines := list(faults(found[-1]))):
            print(service, *lines, sep="\n    ", flush=True)
    if given.cache:
        given.cache.write_text(json.dumps(cache))
    print("| | |\n|---|---|")
    for name, value in figures(found).items():
        print(f"| {name} | {value:.4g} |")


if __name__ == "__main__":
    main()
