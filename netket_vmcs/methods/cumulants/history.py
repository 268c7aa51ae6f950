"""A few states of a run, spaced evenly by how far the state has moved."""

import numpy as np

from .tuning import TUNING


class History:
    """A few states of a run, which always include the first and the last.

    Attributes:
        times: The time of each state.
        states: The flat parameters of each state, in single precision.
    """

    def __init__(self) -> None:
        self.times: list[float] = []
        self.states: list[np.ndarray] = []
        self._path: list[float] = []
        self._drive = np.zeros(0)
        self._exposures: list[np.ndarray] = []

    def add(self, t: float, flat: np.ndarray, drive: np.ndarray) -> None:
        """Record a state, and discard the most redundant one if there are too many.

        A change in `drive`, the Liouvillian, counts as motion too, so that no short pulse is
        missed.
        """
        if self.times and t <= self.times[-1]:
            return
        state = flat.astype(np.float32)
        moved = elapsed = 0.0
        if len(drive) != len(self._drive):
            # A function of time has brought new elements, which the earlier ones do not match.
            self._drive = drive
            self._exposures = [np.zeros((2, len(drive))) for _ in self.times]
        if self.times:
            elapsed = t - self.times[-1]
            moved = self._path[-1] + float(np.linalg.norm(state - self.states[-1]))
            moved += float(np.abs(drive - self._drive).max(initial=0))
        mean = (drive + self._drive) / 2
        self._exposures.append(elapsed * np.maximum([mean, -mean], 0))
        self._drive = drive
        self.times.append(t)
        self.states.append(state)
        self._path.append(moved)
        if len(self.times) > TUNING.history_states:
            progress = np.multiply(self.times, TUNING.history_by_time / (t - self.times[0]))
            progress += np.multiply(self._path, (1 - TUNING.history_by_time) / max(moved, 1e-30))
            spare = 1 + int(np.argmin(progress[2:] - progress[:-2]))
            self._exposures[spare + 1] += self._exposures[spare]
            del self.times[spare], self.states[spare], self._path[spare], self._exposures[spare]

    def typical_drive(self, index: int, now: np.ndarray) -> np.ndarray:
        """Return a drive that stands for the whole interval before the state with this `index`.

        That is the drive `now` at the interval's end. But a term that is switched on and off may
        be off at every state that is kept. Such elements get their mean size over the interval.
        """
        positive, negative = self._exposures[index] / (self.times[index] - self.times[index - 1])
        if len(now) != len(positive):
            return now
        mean_size = positive + negative
        return np.where(
            4 * np.abs(now) < mean_size, np.copysign(mean_size, positive - negative), now
        )
