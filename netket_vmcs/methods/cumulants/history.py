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

    def add(self, t: float, flat: np.ndarray, drive: np.ndarray) -> None:
        """Record a state, and discard the most redundant one if there are too many.

        A change in `drive`, the Liouvillian, counts as motion too, so that no short pulse is
        missed.
        """
        if self.times and t <= self.times[-1]:
            return
        state = flat.astype(np.float32)
        moved = 0.0
        if self.times:
            moved = self._path[-1] + float(np.linalg.norm(state - self.states[-1]))
            moved += float(np.abs(drive - self._drive).max())
        self._drive = drive
        self.times.append(t)
        self.states.append(state)
        self._path.append(moved)
        if len(self.times) > TUNING.history_states:
            progress = np.multiply(self.times, TUNING.history_by_time / (t - self.times[0]))
            progress += np.multiply(self._path, (1 - TUNING.history_by_time) / max(moved, 1e-30))
            spare = 1 + int(np.argmin(progress[2:] - progress[:-2]))
            del self.times[spare], self.states[spare], self._path[spare]
