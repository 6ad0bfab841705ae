"""Keeps advice from adding load that any open hypothesis cannot bear.

Shorter timeouts and more attempts do well on most days, and turn the next pause into a storm. A mean over
replays can hide that, so they are also tried on the most fragile systems that the log allows.
"""

from functools import cache

import numpy as np

from analyzer.requests.predict.measures import Measures
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.system.settings import LONGEST_PAUSE, Settings

_HARM = 0.04
"""The share of requests that advice may cost a system which is only a guess, in a drill."""
_LONGEST_PAUSE = 1 / 10
"""As a share of the replay."""
_PAUSE_DEADLINES, _PAUSE_ANSWERS = 3, 50
"""Nor is it longer than so many deadlines, or so many usual answers if those take longer."""
_PAUSE_TIMEOUTS = 2
_PAUSES = 2.0 ** -np.arange(0, 6, 0.5)
"""As shares of the longest."""


class Guard:
    def __init__(self, replayer: Replayer, deadline: np.ndarray, answer: float, more_load: float) -> None:
        """`deadline` is each edge's, and `answer` the usual time of one."""
        self._replayer, self._deadline, self._more_load = replayer, deadline, more_load
        patience = float(np.median(deadline[np.isfinite(deadline)]))
        self._longest = min(
            max(_PAUSE_DEADLINES * patience, _PAUSE_ANSWERS * answer),
            _LONGEST_PAUSE * replayer.model.scoring.duration,
        )
        self._done: dict[tuple[int, bytes], Measures] = {}
        self._pause = cache(self._pause_borne)

    def forbids(self, settings: Settings, thorough: bool) -> bool:
        """Whether they add load, and a guard then does clearly worse than today: with more load, or after the
        longest pause that it bears today. Unless it is `thorough`, it asks the first guard alone."""
        if not self.adds_load(settings):
            return False
        if self._replayer.observed.storm and self._retries_more(settings):
            return True  # A storm hides too much of the server to show that it could bear them.
        today, pause = self._replayer.today, self._pause_to_set_off(settings)
        if pause > LONGEST_PAUSE * self._replayer.model.scoring.duration and self._replayer.guards:
            return True  # The log is too short to show what these retries would do.
        longer = [{"pause": pause}] if pause > self._longest else []
        for place in range(len(self._replayer.guards))[: None if thorough else 1]:
            for drill in ({"pause": self._pause(place)}, {"load": self._more_load}, *longer):
                before, after = (self._run(place, each._replace(**drill)) for each in (today, settings))  # type: ignore[arg-type]
                if before.within_deadline - after.within_deadline > _HARM:
                    return True
            # A system that is in a storm either way can show no harm, but more load only feeds the storm.
            if self._run(place, today).storm and self._run(place, settings).storm:
                return True
        return False

    def adds_load(self, settings: Settings) -> bool:
        policies = self._replayer.model.policies
        shorter = policies.timeouts(settings) < np.nan_to_num(policies.edges["timeout"], nan=np.inf)
        return bool((shorter | self._adds_attempts(settings)).any())

    def _retries_more(self, settings: Settings) -> bool:
        """Whether any edge would retry more often or sooner than today, with no budget to hold it back."""
        policies = self._replayer.model.policies
        sooner = policies.timeouts(settings) < np.minimum(policies.edges["timeout"], self._deadline)
        sooner &= np.array(policies.attempts(settings)) >= np.maximum(policies.edges["attempts"], 2)
        return settings.budget is None and bool((sooner | self._adds_attempts(settings)).any())

    def _adds_attempts(self, settings: Settings) -> np.ndarray:
        policies = self._replayer.model.policies
        return np.asarray(np.array(policies.attempts(settings)) > policies.edges["attempts"])

    def _pause_to_set_off(self, settings: Settings) -> float:
        """One that is long enough for the retries that they add to be sent. 0 if a budget holds those."""
        policies = self._replayer.model.policies
        timeouts = policies.timeouts(settings)[self._adds_attempts(settings)]
        timeouts = timeouts[~np.isnan(timeouts)]
        return _PAUSE_TIMEOUTS * float(timeouts.min()) if len(timeouts) and settings.budget is None else 0.0

    def _pause_borne(self, place: int) -> float:
        """The longest of `_PAUSES` after which today's settings recover, or 0."""
        pauses = np.r_[self._longest * _PAUSES, 0.0]
        low, high = 0, len(pauses) - 1
        middle = 0  # Most systems bear the longest.
        while low < high:
            storms = self._run(place, self._replayer.today._replace(pause=pauses[middle])).storm
            low, high = (middle + 1, high) if storms else (low, middle)
            middle = (low + high) // 2
        return float(pauses[low])

    def _run(self, place: int, settings: Settings) -> Measures:
        if (key := (place, settings.key())) not in self._done:
            guard = self._replayer.guards[place]
            self._done[key] = self._replayer.measures(place, settings, self._deadline, guard)[0]
        return self._done[key]
