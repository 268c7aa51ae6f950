"""Follow one ket through its jumps.

Between jumps ψ̇ = G ψ, and ‖ψ‖² is the probability that there has been none. The next jump comes
when the hazard −ln ‖ψ‖² reaches a number drawn from the exponential distribution. The step in which
that happens is taken in full. The ket then goes back to the time of the jump, and forward again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.schedule import Schedule

from .channels import Channels
from .controls import Controls
from .kets.splitting import Splitting
from .kets.strings import StringTable
from .tuning import TUNING

_WORK_BETWEEN_CHECKS = 0.1
"""The clock is looked at after about this much work."""
_MOST_CORRECTIONS = 10
"""The time of a jump is corrected at most this many times."""


class Grid(NamedTuple):
    """The ends `nodes` of all steps, their `Schedule.weights`, and the index of each output."""

    nodes: np.ndarray
    weights: np.ndarray
    stops: np.ndarray


class Jump(NamedTuple):
    """A jump that has been made."""

    time: float
    channel: int


class Realisation(NamedTuple):
    """The results of one trajectory at T output times.

    Attributes:
        expectations: For each table of S strings, their expectation values (T, S).
        controls: The `Controls` (T, K), where K is 0 if there are none.
        log_likelihood: The logarithm of the probability density of its jumps so far, (T,).
        kets: The kets at the output times that were to be kept.
    """

    expectations: list[np.ndarray]
    controls: np.ndarray
    log_likelihood: np.ndarray
    jumps: list[Jump]
    kets: list[np.ndarray]
    work: float


@dataclass(frozen=True)
class Unravelling:
    """What all trajectories of a task share.

    Attributes:
        tables: The strings that are measured at each output time, as are any `controls`.
        timing: The time of a jump is found to this share of a step.
        check_time: Is called before each run of steps, and may raise to end the trajectory.
    """

    schedule: Schedule
    splitting: Splitting
    channels: Channels
    tables: Sequence[StringTable]
    controls: Controls | None
    timing: float
    check_time: Callable[[], None]

    def grids(self, times: np.ndarray, step: float) -> tuple[Grid, Grid]:
        """Return a grid through `times` with steps of `step` radians, and one with twice that."""
        nodes, stops = self.schedule.nodes(times, step)
        fine = Grid(nodes, self.schedule.weights(nodes), stops)
        return fine, Grid(nodes[::2], self.schedule.weights(nodes[::2]), stops // 2)


class Trajectory:
    """The evolution of one ket, which is changed in place.

    Args:
        hazard: The value of −ln ‖ψ‖² at which the first jump comes.
        jumps: If they are given, these are made in place of random ones.
    """

    def __init__(
        self, shared: Unravelling, ket: np.ndarray, rng: np.random.Generator,
        hazard: float = np.inf, jumps: Sequence[Jump] = (),
    ) -> None:  # fmt: skip
        self._shared, self._ket, self._rng, self._hazard = shared, ket, rng, hazard
        self._scratch = shared.splitting.scratch()
        self._planned = list(jumps)[::-1]
        self._jumps: list[Jump] = []
        self._log_likelihood = 0.0
        self._work = 0.0

    def run(self, grid: Grid, draws: np.ndarray, kept: Sequence[int]) -> Realisation:
        """Go through the grid, and keep the ket at the outputs that have the indices `kept`.

        The controls take one of the `draws` at each output.
        """
        shared = self._shared
        measured, controls, likelihoods, kets = [], [], [], []
        node = 0
        longest = max(int(_WORK_BETWEEN_CHECKS / shared.splitting.work), 1)
        for index, stop in enumerate(grid.stops.tolist()):
            while node < stop:
                end = min(stop, node + longest)
                if self._planned:
                    end = min(end, max(grid.nodes.searchsorted(self._planned[-1].time), node + 1))
                losses = self._advance(grid.weights[node:end], self._hazard)
                node += len(losses)
                self._make_jumps(grid.nodes[node - 1], grid.nodes[node], losses[-1])
            measured.append([table.expectations(self._ket) for table in shared.tables])
            if shared.controls is not None:
                controls.append(shared.controls.of(self._ket, draws[index]))
                self._work += shared.controls.work + 3 * TUNING.work_per_call
            likelihoods.append(self._log_likelihood)
            kets += [self._ket.copy()] if index in kept else []
        self._work += len(measured) * sum(t.work + TUNING.work_per_call / 5 for t in shared.tables)
        expectations = [*map(np.array, zip(*measured, strict=True))]
        by_time = np.reshape(controls, (len(measured), -1))
        return Realisation(
            expectations, by_time, np.array(likelihoods), self._jumps, kets, self._work
        )

    def _advance(self, weights: np.ndarray, hazard: float = np.inf) -> np.ndarray:
        """Take steps until their losses, each −ln ‖ψ‖², add up to over `hazard`. Return those."""
        self._shared.check_time()
        losses = self._shared.splitting.advance(self._ket, self._scratch, weights, hazard)
        loss = float(losses.sum())
        self._hazard -= loss
        self._log_likelihood -= loss
        self._work += len(losses) * self._shared.splitting.work + TUNING.work_per_call / 5
        return losses

    def _move(self, start: float, end: float) -> float:
        """Take one step, forwards or backwards, and return its loss."""
        return float(self._advance(self._shared.schedule.weights(np.array([start, end])))[0])

    def _make_jumps(self, start: float, end: float, loss: float) -> None:
        """Make the jumps that were due in the step from `start` to `end`, which had this `loss`."""
        channels = self._shared.channels
        channel = None
        while self._hazard < 0 or (self._planned and self._planned[-1].time <= end):
            if is_planned := bool(self._planned):
                start, channel = self._planned.pop()
                self._move(end, start)
            else:
                start = self._locate(start, end, loss)
            factors = self._shared.schedule.factors(start)
            if not is_planned:
                rates = channels.rates(self._ket, factors)
                draw = self._rng.random()
                channel = channels.choose(rates, draw) if rates.any() else None
                self._hazard = self._rng.exponential()
            if channel is not None:
                self._log_likelihood += np.log(channels.jump(self._ket, factors, channel) or 1e-300)
                self._jumps.append(Jump(start, channel))
            self._work += channels.work + 3 * TUNING.work_per_call
            loss = self._move(start, end)

    def _locate(self, start: float, end: float, loss: float) -> float:
        """Move the ket back to the time of the jump, found by false position, and return it."""
        early, before = start, self._hazard + loss
        late, after = end, self._hazard
        t = end
        allowed = self._shared.timing * loss + 10 * np.finfo(self._ket.dtype).eps
        for _ in range(_MOST_CORRECTIONS):
            guess = early + (late - early) * before / (before - after)
            self._move(t, guess)
            t = guess
            if abs(self._hazard) <= allowed:
                break
            if self._hazard > 0:
                early, before = t, self._hazard
            else:
                late, after = t, self._hazard
        return t
