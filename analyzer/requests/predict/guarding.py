"""Keeps advice from adding load that any open hypothesis cannot take.

Shorter timeouts and more attempts do well on most days, and turn the next pause into a storm. A mean over
replays can hide that, so they are also tried on the replayer's `guards`: the most fragile systems that the
log allows.
"""

from functools import cache

import numpy as np

from analyzer.requests.predict.measures import Measures
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE, Settings

_HARM = 0.04
"""The share of requests that advice may cost a system which is only a guess, in a drill."""
_PAUSE_OVER_DURATION = 1 / 10
"""A guard's pause is at most this share of the replay."""
_PAUSE_OVER_DEADLINE = 3
_PAUSE_OVER_ANSWER = 50
"""Nor is it longer than so many deadlines, or so many usual answers if those take longer."""
_PAUSE_OVER_TIMEOUT = 2
"""A pause of so many timeouts sets retries off."""
_PAUSES = 2.0 ** -np.arange(0, 6, 0.5)
"""Those that are tried, as shares of the longest."""


class Guard:
    def __init__(
        self, replayer: Replayer, deadline: np.ndarray, usual_answer: float, more_load: float
    ) -> None:
        """`deadline` is each edge's."""
        self._replayer = replayer
        self._policies = replayer.model.policies
        self._deadline = deadline
        self._more_load = more_load
        usual_deadline = float(np.median(deadline[np.isfinite(deadline)]))
        self._longest_pause = min(
            max(_PAUSE_OVER_DEADLINE * usual_deadline, _PAUSE_OVER_ANSWER * usual_answer),
            _PAUSE_OVER_DURATION * replayer.model.scoring.duration,
        )
        self._done: dict[tuple[int, bytes], Measures] = {}
        self._pause_survived = cache(self._find_pause_survived)

    def forbids(self, settings: Settings, thorough: bool) -> bool:
        """Whether the settings add load that a guard cannot take. Unless it is `thorough`, it asks only the
        first guard."""
        replayer = self._replayer
        if not self.adds_load(settings):
            return False
        if replayer.observed.storm and self._retries_more(settings):
            return True  # A storm hides too much of the server to show that it could take them.
        trigger = self._pause_to_trigger(settings)
        if trigger > LONGEST_PAUSE * replayer.model.scoring.duration and replayer.guards:
            return True  # The log is too short to show what these retries would do.
        guards = range(len(replayer.guards))[: None if thorough else 1]
        return any(self._harms(guard, settings, trigger) for guard in guards)

    def adds_load(self, settings: Settings) -> bool:
        """Whether any edge has a shorter timeout or more attempts than today."""
        shorter = self._policies.timeouts(settings) < np.nan_to_num(
            self._policies.edges["timeout"], nan=np.inf
        )
        return bool((shorter | self._adds_attempts(settings)).any())

    def _harms(self, guard: int, settings: Settings, trigger: float) -> bool:
        """Whether the guard does clearly worse than today: after the longest pause that it survives today,
        with more load, or after a pause that is long enough to `trigger` the new retries."""
        today = self._replayer.today
        drills = [(self._pause_survived(guard), 1.0), (0.0, self._more_load)]
        if trigger > self._longest_pause:
            drills.append((trigger, 1.0))
        for pause, load in drills:
            before = self._run(guard, today._replace(pause=pause, load=load))
            after = self._run(guard, settings._replace(pause=pause, load=load))
            if before.within_deadline - after.within_deadline > _HARM:
                return True
        # A system that is in a storm either way can show no harm, but more load only feeds the storm.
        return self._run(guard, today).storm and self._run(guard, settings).storm

    def _adds_attempts(self, settings: Settings) -> np.ndarray:
        return np.asarray(np.array(self._policies.attempts(settings)) > self._policies.edges["attempts"])

    def _retries_more(self, settings: Settings) -> bool:
        """Whether any edge would retry more often or sooner than today, with no budget to hold it back."""
        today = self._policies.edges
        sooner = self._policies.timeouts(settings) < np.minimum(today["timeout"], self._deadline)
        sooner &= np.array(self._policies.attempts(settings)) >= np.maximum(today["attempts"], 2)
        return settings.budget is None and bool((sooner | self._adds_attempts(settings)).any())

    def _pause_to_trigger(self, settings: Settings) -> float:
        """Return a pause in which the added retries would be sent, or 0 if a budget holds them back."""
        timeouts = self._policies.timeouts(settings)[self._adds_attempts(settings)]
        if settings.budget is not None or np.isnan(timeouts).all():
            return 0.0
        return _PAUSE_OVER_TIMEOUT * float(np.nanmin(timeouts))

    def _find_pause_survived(self, guard: int) -> float:
        """Return the longest of the pauses after which today's settings recover, or 0."""
        pauses = np.r_[self._longest_pause * _PAUSES, 0.0]
        low = 0
        high = len(pauses) - 1
        middle = 0  # Most systems survive the longest.
        while low < high:
            if self._run(guard, self._replayer.today._replace(pause=pauses[middle])).storm:
                low = middle + 1
            else:
                high = middle
            middle = (low + high) // 2
        return float(pauses[low])

    def _run(self, guard: int, settings: Settings) -> Measures:
        key = guard, settings.key()
        if key not in self._done:
            draw = self._replayer.guards[guard]
            self._done[key], _ = self._replayer.measures(guard, settings, self._deadline, draw)
        return self._done[key]
