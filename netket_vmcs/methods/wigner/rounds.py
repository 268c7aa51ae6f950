"""One round: a batch of plain samples, the first of which are also run with their cumulants."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from netket_vmcs.methods.capabilities import InLaboratory, Record
from netket_vmcs.methods.interface import Task, Unsuited
from netket_vmcs.methods.schedule import Schedule
from netket_vmcs.numerics.devices import on_own_device
from netket_vmcs.numerics.threads import require_unforked
from netket_vmcs.operators.symmetry.group import Group

from .couplings import OTHER_TERMS, Couplings, can_hold
from .equations import (
    AXES,
    Correlated,
    Vectors,
    correlated_velocity,
    plain_velocity,
    runge_kutta,
)
from .noise import initial_noise, kicks, shared_fields
from .plan import Plan, is_classical_ising
from .state import Batch, moments_of
from .tuning import TUNING

_FROM_THIRDS = np.array([[11, -7, 2], [-0.25, 6.5, -0.25], [2, -7, 11]]) / 2
"""Gives a parabola at a step's start, middle and end, times the step, from its three integrals."""

_KEPT_BESIDE_MOMENTS = 256
"""Beside the moments of pairs, a round keeps this many plain samples for longer strings."""

PLAIN, CONTROL, CORRELATED = 0, 1, 2
"""The rows of a round's values: all plain samples; the deviation of the first few from those; and
the first few with cumulants, for each length. At `CONTROL`, a list of batches has those few."""


class Family(NamedTuple):
    """The samples with cumulants for one length of noise, and which sites (N, S) have diverged."""

    samples: Correlated
    is_lost: jax.Array


class Rounds:
    """Runs the rounds of one task.

    Args:
        check_time: Is called at each step, and may raise.
    """

    def __init__(self, task: Task, plan: Plan, check_time: Callable[[], None]) -> None:
        require_unforked()
        self._task, self._plan, self._check_time = task, plan, check_time
        self._group = Group.of(None, len(task.dims))
        self._observables = task.observables
        if task.group.order > 1:
            # A sum over the lattice is less noisy than the one string that stands for its terms.
            self._observables = task.observables.under(self._group)
        self._times = times = np.asarray(task.times)
        end = times[-1] if len(times) > 1 else times[0] + 1e-6 * (abs(times[0]) or 1)
        self._schedule = Schedule(task.model, times[0], end, False, task.tol, check_time)
        nodes, outputs = self._schedule.nodes(times, plan.step / 2)
        self._nodes, self._outputs = nodes[::2], outputs // 2
        if task.model.function and not all(map(can_hold, self._schedule.pieces)):
            raise Unsuited(*OTHER_TERMS)
        couplings = Couplings.of(self._schedule.pieces, len(task.dims))
        self._is_closed = couplings.is_closed
        self._neighbours = couplings.strongest_pairs()
        n_entries = sum(matrices[0].size for matrices in couplings.fields.values())
        self._traits: Record = {
            "is_ising": is_classical_ising(couplings, task.start),
            "is_uncoupled": not (couplings.fields or couplings.shared),
            "work": plan.work(len(task.dims), n_entries, len(self._nodes) - 1, len(times)),
        }
        with on_own_device():
            self._fields = jax.device_put(shared_fields(couplings))
            self._couplings = jax.device_put(couplings)
            self._dense = jax.device_put(couplings.dense()) if plan.lengths else None

    def run(
        self, generator: Callable[[], np.random.Generator], is_repeated: bool,
        in_laboratory: InLaboratory | None,
    ) -> Record:  # fmt: skip
        """Return the record of one round, which docs/files.md describes.

        Args:
            generator: Returns the same random numbers each time.
            is_repeated: Whether to find the change that steps of half the length make.
            in_laboratory: If it is given, it is applied to the states that are kept.
        """
        plan = self._plan
        values, lost, kept = [], [], []
        with on_own_device():
            for time, (batches, shares) in enumerate(self._batches(plan, generator(), 1)):
                values.append(self._rows(batches, time))
                lost.append(shares)
                if self._task.keeps_states or time == len(self._times) - 1:
                    kept.append([*map(in_laboratory, batches)] if in_laboratory else batches)
            record = self._traits | {"values": np.stack(values, axis=-1)}
            if is_repeated:
                # The shorter noise is the less chaotic, and so shows the bias of the steps better.
                finer = self._batches(plan._replace(lengths=plan.lengths[1:]), generator(), 2)
                again = [self._rows(own, time)[-1] for time, (own, _) in enumerate(finer)]
                record["change"] = np.transpose(again) - record["values"][-1]
                record["work"] *= 2 if plan.lengths else 3
        count = _KEPT_BESIDE_MOMENTS if plan.lengths else plan.n_plain
        record["vectors"] = np.array([batches[PLAIN].vectors[..., :count] for batches in kept])
        if plan.lengths:
            record["lost"] = np.transpose(lost)
            record["moments"] = np.array([*map(_moments_and_control, kept)])
        return record

    def _rows(self, batches: list[Batch], time: int) -> list[np.ndarray]:
        """Return the rows of a round's values at one time."""
        plain, *others = batches
        shifted = replace(plain, moments=plain.all_moments if others else None)
        rows = [self._values(replace(shifted, keeps_sums=not self._traits["is_uncoupled"]), time)]
        rows += [self._values(batch, time) for batch in others]
        if others:
            # Samples with cumulants need no shift, so their noise follows that of unshifted ones.
            rows[CONTROL] -= self._values(plain, time)
        return rows

    def _values(self, batch: Batch, time: int) -> np.ndarray:
        """Return the observables, and after them the nine mean moments of neighbours."""
        observables = self._observables
        strings = [batch.string_values(*own)[:, None] for own in observables.batches]
        values = observables.combine_along(strings, self._times[time : time + 1])
        if not self._plan.lengths:
            return np.append(values, np.zeros(9))
        return np.append(values, batch.pair_moments(self._neighbours)[:, 1:, 1:].mean(axis=0))

    def _batches(
        self, plan: Plan, rng: np.random.Generator, n_parts: int
    ) -> Iterator[tuple[list[Batch], list[float]]]:
        """Yield a batch for each row at each output time, and the share lost for each length."""
        batch = partial(Batch, self._group, self._task.dims)
        for plain, families in self._followed(plan, rng, n_parts):
            every = np.array(plain)
            first = every[..., : plan.n_correlated]
            batches = [batch(every), batch(first)] if families else [batch(every)]
            lost = []
            for vectors, cumulants, share in jax.device_get([*map(_summary, families)]):
                moments = moments_of(vectors)
                moments[1:, :, 1:] += cumulants
                batches.append(batch(first, moments))
                lost.append(float(share))
            yield batches, lost

    def _followed(
        self, plan: Plan, rng: np.random.Generator, n_parts: int
    ) -> Iterator[tuple[Vectors, list[Family]]]:
        """Yield the samples at each output time. Each step is made in `n_parts`."""
        n_sites, count = len(self._task.dims), plan.n_correlated
        means, noise = initial_noise(self._task.start, rng, plan.n_plain)
        plain = tuple(map(jnp.asarray, means + noise))
        families = []
        for length in plan.lengths:
            vectors = tuple(map(jnp.asarray, means[..., :count] + length * noise[..., :count]))
            cumulants = (jnp.zeros((n_sites, n_sites, count), np.float32),) * len(AXES)
            is_lost = jnp.zeros((n_sites, count), bool)
            families.append(Family(Correlated(vectors, cumulants), is_lost))
        factors, weights = self._factors(n_parts)
        none = (jnp.zeros_like(plain[0]),) * 3
        for node in range(len(self._nodes)):
            if node in self._outputs:
                yield plain, families
            if node == len(factors):
                return
            own = shared = none
            if not self._is_closed:
                shape = (1 + len(self._fields), n_sites, plan.n_plain)
                bits = rng.integers(256, size=shape, dtype=np.uint8)
                own, shared = kicks(self._couplings, self._fields, weights[node], plain, bits)
            for part in factors[node]:
                self._check_time()
                plain = _plain_step(self._couplings, part, plain, shared)
                families = [
                    _correlated_step(self._dense, part, family, own, np.float32(length))
                    for family, length in zip(families, plan.lengths, strict=True)
                ]
                own = shared = none
                # JAX would otherwise queue all steps, and no deadline could end them.
                jax.block_until_ready((plain, families))

    def _factors(self, n_parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors (steps, `n_parts`, 3, P) of the steps, and the kicks' weights."""
        n_steps = len(self._nodes) - 1
        places = np.arange(3 * n_parts * n_steps + 1) / (3 * n_parts)
        thirds = self._schedule.weights(np.interp(places, np.arange(n_steps + 1), self._nodes))
        thirds = thirds.reshape(n_steps, n_parts, 3, len(self._schedule.pieces))
        whole = thirds.sum(axis=(1, 2))
        # A kick serves the second half of the step before it, and the first half of its own.
        weights = (whole + np.vstack([0 * whole[:1], whole[:-1]])) / 2
        return (_FROM_THIRDS @ thirds).astype(np.float32), weights.astype(np.float32)


def _moments_and_control(batches: list[Batch]) -> list[np.ndarray]:
    """Return the moments for each length, and the deviation of the first samples from all."""
    moments = [batch.all_moments for batch in batches[CORRELATED:]]
    return [*moments, batches[CONTROL].all_moments - batches[PLAIN].all_moments]


@jax.jit
def _plain_step(couplings: Couplings, factors: jax.Array, plain: Vectors, kick: Vectors) -> Vectors:
    return runge_kutta(plain_velocity, couplings, factors, tuple(map(jnp.add, plain, kick)))


@jax.jit
def _correlated_step(
    couplings: Couplings, factors: jax.Array, family: Family, kick: Vectors, length: jax.Array
) -> Family:
    """Make one step. A site that diverges loses its cumulants, and goes on from its last vector."""
    (vectors, cumulants), is_lost = family
    count = is_lost.shape[1]
    vectors = tuple(m + length * dm[:, :count] for m, dm in zip(vectors, kick, strict=True))
    moved = runge_kutta(correlated_velocity, couplings, factors, Correlated(vectors, cumulants))
    norms = jnp.sqrt(sum(m**2 for m in moved.vectors))
    # A comparison is false for NaN too.
    is_small = reduce(jnp.logical_and, (jnp.abs(c) < TUNING.diverged for c in moved.cumulants))
    is_sound = is_small.all(axis=0) & (norms < TUNING.diverged)
    # That vector is cut to the length that it had at the start.
    scale = jnp.minimum(jnp.sqrt((1 + 2 * length**2) / sum(m**2 for m in vectors)), 1)
    pairs = zip(moved.vectors, vectors, strict=True)
    vectors = tuple(jnp.where(is_sound, new, scale * old) for new, old in pairs)
    cumulants = tuple(jnp.where(is_sound[:, None] & is_sound, c, 0) for c in moved.cumulants)
    return Family(Correlated(vectors, cumulants), is_lost | ~is_sound)


@jax.jit
def _summary(family: Family) -> tuple[jax.Array, ...]:
    """Return the vectors (3, N, S), the mean cumulants (3, N, 3, N), and the share lost."""
    vectors, cumulants = family.samples
    means = jnp.stack([array.mean(axis=2) for array in cumulants])
    means = means.reshape(3, 3, *means.shape[1:]).swapaxes(1, 2)
    return jnp.stack(vectors), means, family.is_lost.mean()
