"""Searches for the growing window that best gives back what each node had in flight.

A candidate policy is fed the log's own answers and timeouts, and is judged by how far its window is off.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.flow.senders.window_events import WindowEvents, as_counted_by, window_errors

CLEARLY_BETTER = 0.7
"""A policy replaces a simpler one if it leaves no more than this share of that one's misfit."""
_SEARCH_EVENTS = 30_000
_MOST_FITTED_ALONE = 8
"""So many of the busiest nodes may get a policy of their own."""
_MOST_SAMPLED_NODES = 32
"""The events of a search are shared among so many nodes at most, so that each has whole cycles."""
_EXACT = 0.03
"""With a misfit this small, no other policy is looked for."""
_USUAL_CUTS = (((0.0,), 0.5), ((0.0, 0.5), 0.0), ((0.7, 0.75, 0.8, 0.875), 0.0))
"""Groups of usual values for `cut`, each with its `slow_start`. A search starts from the best of each."""
_USUAL_GROWTHS = (0.5, 1.0, 2.0)
_USUAL_GROWTHS_PER_ANSWER = (0.0, 1 / 16)
"""The second is KCP's."""
_AT_LIMIT = 0.1
"""A window may have a limit only if it was at its largest for this share of the bursts."""
_STEPS = {"growth": 0.4, "growth_per_answer": 0.02, "cut": 0.1, "slow_start": 0.1}
_LARGEST = {"growth": np.inf, "growth_per_answer": 1.0, "cut": 0.95, "slow_start": 1.0}
_MOVED_TOGETHER = (("growth", "growth_per_answer"), ("cut", "slow_start"), ("growth", "cut"))
_COARSE_STEPS = (1.0, 0.5, 0.5)
_FINE_STEPS = (0.5, 0.25, 0.25, 0.125, 0.125)
"""Shares of `_STEPS`. Every start is refined by the coarse ones, and then the best by the fine ones."""
_WORTH_A_SWITCH = 0.95
"""A limit, or a slow start at first, is taken if it leaves no more than this share of the misfit."""


class _WindowCandidate(NamedTuple):
    misfit: float
    settings: dict[str, Any]


def fit_growing(
    events: WindowEvents, senders: np.ndarray, stated: dict[str, np.ndarray], chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the senders with growing windows for the `chosen` nodes, and each node's misfit.

    Nodes mostly run the same software, so they share one policy unless their own is clearly better.
    """
    fitted = senders.copy()
    misfit = np.full(len(senders), np.inf)
    bursts = np.bincount(events[False]["node"], events[False]["ends_burst"], len(senders)) * chosen
    busiest = [node for node in np.argsort(-bursts)[:_MOST_FITTED_ALONE] if bursts[node]]
    groups = [chosen]
    if len(busiest) > 1:
        groups += [np.arange(len(senders)) == node for node in busiest]
    for group in groups:
        if not (misfit[group] > _EXACT).any():
            continue
        of_group = {key: part[group[part["node"]]] for key, part in events.items()}
        trial = _with_settings(senders, stated, _WindowSearch(of_group, senders, stated).best())
        trial_misfit = ratio(*window_errors(as_counted_by(of_group, trial), trial))
        better = group & (trial_misfit < CLEARLY_BETTER * misfit)
        fitted[better] = trial[better]
        misfit[better] = trial_misfit[better]
    return fitted, misfit


class _WindowSearch:
    """Tries each kind of policy with the usual values, and refines the best by ever smaller steps."""

    def __init__(self, events: WindowEvents, senders: np.ndarray, stated: dict[str, np.ndarray]) -> None:
        samples = {key: _first_events(part) for key, part in events.items()}
        present = np.unique(samples[False]["node"])
        self._senders = senders[present]
        self._stated = {name: mask[present] for name, mask in stated.items()}
        self._events = {key: part[np.isin(part["node"], present)] for key, part in samples.items()}
        for part in self._events.values():
            part["node"] = present.searchsorted(part["node"])

    def best(self) -> dict[str, Any]:
        """Return the settings that fit best."""
        usual = bool(self._senders["from_oldest"].any())
        choices: dict[str, Iterable[Any]] = {
            "from_oldest": [usual] if self._stated["from_oldest"].all() else [usual, not usual],
            "cuts_once": (True, False),
            "rounds_up": (False, True),
        }
        refined = []
        for cuts, slow_start in _USUAL_CUTS:
            choices |= {"cut": cuts, "slow_start": [slow_start]}
            choices |= {"growth": _USUAL_GROWTHS, "growth_per_answer": _USUAL_GROWTHS_PER_ANSWER}
            grid = (
                dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())
            )
            refined.append(self._refined(self._best_of(grid), _COARSE_STEPS))
        return self._refined(min(refined, key=lambda candidate: candidate.misfit), _FINE_STEPS).settings

    def _best_of(self, candidates: Iterable[dict[str, Any]]) -> _WindowCandidate:
        return min(map(self._judged, candidates), key=lambda candidate: candidate.misfit)

    def _judged(self, settings: dict[str, Any]) -> _WindowCandidate:
        senders = _with_settings(self._senders, self._stated, settings)
        missed, in_flight = window_errors(self._events[settings["from_oldest"]], senders).sum(axis=1)
        return _WindowCandidate(missed / max(in_flight, 1), settings)

    def _refined(self, best: _WindowCandidate, shares: tuple[float, ...]) -> _WindowCandidate:
        events = self._events[best.settings["from_oldest"]]
        in_flight = events["in_flight"][events["ends_burst"]]
        switches = [{"start_threshold": np.inf}, {"start_threshold": 0.0}, {"window": np.inf}]
        if len(in_flight) and np.mean(in_flight == in_flight.max()) > _AT_LIMIT:
            switches.append({"window": float(in_flight.max())})
        for share in shares:
            for names in _MOVED_TOGETHER:
                moves = itertools.product((0, -share, share), repeat=2)
                best = self._best_of(_moved(best.settings, names, move) for move in moves)
            switched = self._best_of(best.settings | switch for switch in switches)
            if switched.misfit < _WORTH_A_SWITCH * best.misfit:
                best = switched
        return best


def _moved(settings: dict[str, Any], names: tuple[str, ...], steps: tuple[float, ...]) -> dict[str, Any]:
    """Return the settings with each of these moved by so many of its steps, within its range."""
    return settings | {
        name: round(min(max(settings[name] + step * _STEPS[name], 0.0), _LARGEST[name]), 6)
        for name, step in zip(names, steps, strict=True)
    }


def _first_events(events: np.ndarray) -> np.ndarray:
    """Return the first events of each node, up to `_SEARCH_EVENTS` in all."""
    nodes, first, inverse = np.unique(events["node"], return_index=True, return_inverse=True)
    per_node = _SEARCH_EVENTS // max(min(len(nodes), _MOST_SAMPLED_NODES), 1)
    return events[np.arange(len(events)) - first[inverse] < per_node][:_SEARCH_EVENTS]


def _with_settings(
    senders: np.ndarray, stated: dict[str, np.ndarray], settings: dict[str, Any]
) -> np.ndarray:
    """Return a copy of the senders with these settings, except where one is stated."""
    changed = senders.copy()
    for name, value in settings.items():
        changed[name][~stated[name]] = value
    return changed
