"""The average over kets that jump, and its errors.

Some kets are followed twice more with the same chances: with a smaller bond dimension, and with
that and longer steps. All kets begin anew at a finer level if either change matters.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from netket_vmcs.ansatz.base import nested, with_prefix
from netket_vmcs.methods.capabilities import Draws, InLaboratory, Record
from netket_vmcs.methods.interface import (
    SAMPLING,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    LimitReached,
    Refusal,
    Task,
    last_columns,
)
from netket_vmcs.methods.rare_events import Exposure, unseen_events, unseen_probabilities
from netket_vmcs.numerics.budget import OutOfBudget
from netket_vmcs.numerics.compiling import ALL_THREADS
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, Mean, Sampler, next_count
from netket_vmcs.numerics.threads import with_one_blas_thread

from .kets import KetFollower
from .levels import better_step, error_band, over_change
from .runs import Level, first_step
from .states import KetAverage, KetProduct

_FIRST_KETS, _REPEATED_EVERY = 3, 8
"""The first approximation has this many kets. They are all repeated, and then one in so many."""
_KEPT_BYTES, _MOST_KEPT = 3e8, 256
"""The state holds as many of the kets as fit into so many bytes, and at most this many."""
_BIAS_SHARE = 0.5
"""The bond dimension is raised if the truncation error exceeds this share of `tol`."""
_LEAST_BOND_FOR_THREADS = 40
"""Smaller kets spend most of their time in Python, where threads would only wait for each other."""
_TOO_FEW = Caveat("Too few kets have been followed for their variance to be believed.")


class Kets:
    """The running sums over the kets of one `level`. Some are repeated with a `lower` bond."""

    def __init__(
        self, task: Task, follower: KetFollower, level: Level, lower: int, is_drawn: bool
    ) -> None:
        self.task, self.follower, self.level, self.lower = task, follower, level, lower
        self.is_drawn = is_drawn
        self.values = Mean()
        self._changes = {TRUNCATION: Mean(), TIME_STEPS: Mean()}
        self._top_level = Mean()
        self._counts = Counter[str]()
        self._kept: list[list[KetProduct]] = []
        self._floor = 0.0

    def record(
        self, follower: KetFollower, rng: np.random.Generator, number: int,
        in_laboratory: InLaboratory | None = None,
    ) -> Record:  # fmt: skip
        """Follow one ket, and return what docs/files.md describes."""
        chances = follower.chances(rng)
        run, counts = follower.trajectory(self.level, chances)
        if run.n_sound < len(follower.times):
            raise LimitReached("its stable range, since a ket has diverged", can_be_raised=False)
        n_rows = len(follower.allowed)
        record: dict[str, Any] = {"values": run.values[:n_rows], "work": run.work}
        record |= {"top_level": run.top_level, "jumps": dict(counts), "floor": run.floor}
        if number < _FIRST_KETS or not number % _REPEATED_EVERY:
            lower = self.level._replace(bond=self.lower)
            rough = follower.trajectory(lower, chances)[0]
            coarse = follower.trajectory(lower._replace(is_coarse=True), chances)[0]
            change = run.values - rough.values
            record[TRUNCATION] = (over_change(follower, change) if run.is_limited else 1) * change
            record[TIME_STEPS] = rough.values - coarse.values
            record["work"] += rough.work + coarse.work
        n_bytes = len(run.states) * sum(tensor.nbytes for tensor in run.states[-1].tensors)
        if number < np.clip(_KEPT_BYTES / n_bytes, FEWEST, _MOST_KEPT):
            record["n_states"] = len(run.states)
            for index, state in enumerate(run.states):
                state = in_laboratory(state) if in_laboratory else state
                record |= with_prefix(f"state {index}", state.to_record()[1])
        return record

    def add(self, record: Record) -> None:
        """Count one more ket."""
        n_times = len(self.follower.times)
        self.values.add(last_columns(record["values"], n_times))
        self._top_level.add(np.array(record["top_level"]))
        self._counts.update(record["jumps"])
        self._floor = max(self._floor, record["floor"])
        for part, changes in self._changes.items():
            if part in record:
                changes.add(last_columns(record[part], n_times))
        if "n_states" in record:
            parts = (nested(f"state {index}", record) for index in range(record["n_states"]))
            self._kept.append([KetProduct.from_record({}, own, self.task.dims) for own in parts])

    def approximation(self) -> Approximation:
        """Return the average so far."""
        task, count = self.task, self.values.count
        errors = {
            part: error_band(task, np.abs(changes.mean) + changes.error)
            if changes.count > 1
            else np.full(self.values.mean.shape, np.inf)
            for part, changes in self._changes.items()
        }
        errors[TIME_STEPS] += self._floor * task.observables.bounds[:, None]
        exposures = self.follower.exposures(self._counts)
        share = CONFIDENCE / count
        # Any draw may be a rare one. A kind of jump that no ket has made is a bias, and adds.
        others = Exposure(count, np.full(len(self.follower.times), float(self.is_drawn)))
        never = [Exposure(0, 0 * others.probability), *(e for e in exposures if not e.n_seen)]
        unseen = partial(unseen_events, self.follower.task, share=share)
        noise = self.values.band + unseen(never)
        errors[SAMPLING] = np.maximum(noise, unseen([others, *exposures]))
        rare = np.zeros(len(self.follower.times)) + unseen_probabilities(exposures, share)[1]
        states = [
            replace(KetAverage.of(members, count), unseen_error=2 * float(rare[index]))
            for index, members in enumerate(zip(*self._kept, strict=True), -len(self._kept[0]))
        ]
        largest = max((kets[-1] for kets in self._kept), key=lambda ket: ket.n_parameters)
        settings = largest.settings | {"step": self.level.step, "n_trajectories": count}
        return Approximation(
            self.values.mean, errors, states, settings, [_TOO_FEW] * (count < FEWEST),
            top_level=float(self._top_level.mean), next_work=0, shown_parts=(SAMPLING,),
        )  # fmt: skip

    def finer(self) -> "Kets | None":
        """Return empty sums with a larger bond dimension or shorter steps, if those are needed."""
        follower, level, lower = self.follower, self.level, self.lower
        # A change counts only as far as it stands out from its own noise.
        sure = {
            part: error_band(self.task, (np.abs(changes.mean) - changes.error).clip(0))
            for part, changes in self._changes.items()
        }
        if (sure[TRUNCATION] > _BIAS_SHARE * follower.allowed).any():
            level, lower = level._replace(bond=follower.next_bond(level.bond)), level.bond
        level = level._replace(step=better_step(follower, self.level, sure))
        if level == self.level:
            return None
        return Kets(self.task, follower, level, lower, self.is_drawn)


def sampled(
    task: Task, follower: KetFollower, sampler: Sampler, draws: Draws | None,
    refusal: Callable[[Task], Refusal | None],
) -> Approximations:  # fmt: skip
    """Yield ever better averages over kets, each of its own model if there are `draws`.

    Args:
        refusal: Says why kets cannot follow the task of a draw, or returns None.
    """
    lower = follower.next_bond(None)
    level = Level(follower.next_bond(lower), first_step(task.tol))
    kets = Kets(task, follower, level, lower, is_drawn=draws is not None)

    def of_task(number: int) -> Record:
        return kets.record(follower, sampler.generator(number), number)

    def of_draw(own: Task, number: int, in_laboratory: InLaboratory) -> Record:
        if reason := refusal(own):
            raise ValueError(str(reason))
        own_follower = KetFollower(own, sampler.check_time)
        return kets.record(own_follower, sampler.generator(number), number, in_laboratory)

    count = _FIRST_KETS
    least_error = np.inf
    while True:
        name = f"kets {kets.level} {kets.lower}"
        n_threads = ALL_THREADS if kets.level.bond >= _LEAST_BOND_FOR_THREADS else 1
        records: Iterator[Record]
        if draws is None:
            records = sampler.results(of_task, range(kets.values.count, count), name, n_threads)
        else:
            records = draws.results(of_draw, name, count, sampler.budget, n_threads)
        try:
            with_one_blas_thread(partial(sampler.add_all, records, kets.add, itemgetter("work")))
        except (OutOfBudget, LimitReached):
            if kets.values.count and (found := kets.approximation()).error.max() <= least_error:
                yield found
            raise
        if not kets.values.count:
            continue
        yield (found := kets.approximation())
        least_error = found.error.max()
        if kets.values.count > 1 and (finer := kets.finer()):
            kets, count = finer, _FIRST_KETS
        elif kets.values.count < FEWEST:
            count = min(2 * kets.values.count, FEWEST)
        else:
            bias = np.maximum(found.errors[TRUNCATION], found.errors[TIME_STEPS])
            left = np.maximum(follower.allowed - bias, follower.allowed / 4)
            count = next_count(kets.values.count, found.errors[SAMPLING], left)
