"""How many samples a round has, and how long their noise is."""

from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.compiling import ALL_THREADS
from netket_vmcs.numerics.memory import RUNTIME_BYTES, device_bytes, fits_in_memory
from netket_vmcs.numerics.sampling import FEWEST

from .couplings import Couplings
from .noise import initial_noise
from .tuning import TUNING

_PLAIN_ENTRIES, _PAIR_ENTRIES = 2**18, 2**17
"""A batch has about this many sites or pairs in all its samples, so that it stays in the cache."""
_LANES, _MOST_WITH_LANES = 8, 200
"""A batch has at least this many samples, to fill a vector instruction, up to this many sites."""
_BYTES_PER_PAIR = 400
"""A step with cumulants holds about eleven copies of nine numbers for each pair of each sample."""


class Plan(NamedTuple):
    """The settings of all rounds of one run.

    Attributes:
        n_plain: The number of plain samples in a round.
        n_correlated: So many of them are also run with cumulants, once for each of the `lengths`.
        lengths: The lengths λ of the noise. There are two, or none for plain samples alone.
        step: The longest time step, in units of the fastest time scale.
    """

    n_plain: int
    n_correlated: int
    lengths: tuple[float, ...]
    step: float

    @classmethod
    def for_sites(cls, n_sites: int, lengths: tuple[float, ...] = ()) -> "Plan":
        """Choose the sizes. They depend on no machine, so that the random numbers do not."""
        n_plain = _power_of_two(_PLAIN_ENTRIES / n_sites, 64, 2048)
        fewest = _LANES if n_sites <= _MOST_WITH_LANES else 1
        n_correlated = _power_of_two(_PAIR_ENTRIES / n_sites**2, fewest, 128)
        return cls(n_plain, n_correlated, lengths, TUNING.first_step)

    def n_parameters(self, n_sites: int) -> int:
        """Return the number of values in one sample."""
        return 3 * n_sites + bool(self.lengths) * 9 * n_sites * (n_sites - 1) // 2

    def work(self, n_sites: int, n_entries: float, n_steps: float, n_times: int) -> float:
        """Return the work of a round, for couplings with `n_entries` in all their matrices."""
        flop = TUNING.work_per_flop
        plain = 4 * n_steps * (TUNING.work_per_site * n_sites + 2 * flop * n_entries)
        if not self.lengths:
            return self.n_plain * plain
        plain += n_times * flop * (3 * n_sites) ** 2
        products = 6 * flop * n_sites * max(n_entries, n_sites**2)
        correlated = 4 * n_steps * (TUNING.work_per_pair * n_sites**2 + products)
        return self.n_plain * plain + len(self.lengths) * self.n_correlated * correlated

    def fits(self, task: Task) -> bool:
        """Tell whether the samples are within `max_parameters`, and a run within the memory."""
        n_sites = len(task.dims)
        n_kept = len(np.asarray(task.times)) if task.keeps_states else 1
        kept = 12 * n_sites * self.n_plain + bool(self.lengths) * 256 * n_sites**2
        return (
            self.n_parameters(n_sites) <= (task.max_parameters or np.inf)
            and fits_in_memory(2 * FEWEST * n_kept * kept)
            and self.n_threads(n_sites) > 0
        )

    def n_threads(self, n_sites: int) -> int:
        """Return how many rounds may run at once, in half of the memory."""
        each = 200 * n_sites * self.n_plain
        each += len(self.lengths) * _BYTES_PER_PAIR * n_sites**2 * self.n_correlated
        return int(min(ALL_THREADS, (device_bytes() - RUNTIME_BYTES) / 2 // each))


def lengths_for(couplings: Couplings) -> tuple[float, float]:
    """Return the two lengths of the noise, between which the truncation error is least."""
    is_along_one = _main_axis(couplings)[1] >= TUNING.one_axis and not couplings.shared
    return TUNING.long_noise if is_along_one else TUNING.short_noise


def is_classical_ising(couplings: Couplings, start: Products) -> bool:
    """Tell whether all couplings are along one axis, on which the spins follow no other axis.

    If the samples also have the true values ±1 along that axis, noise of full length leaves hardly
    any error, however far off the plain samples are.
    """
    axis, share = _main_axis(couplings)
    damping = couplings.local[:, :, 1:]
    from_across = np.cross(np.einsum("u,puli->pil", axis, damping), axis)
    along = np.tensordot(axis, sum(initial_noise(start, np.random.default_rng(0), 64)), axes=1)
    return bool(
        share > 1 - 1e-6
        and not couplings.shared
        and np.abs(from_across).max() <= 1e-6 * np.abs(damping).max()
        and np.allclose(np.abs(along), 1, atol=1e-5)
    )


def _main_axis(couplings: Couplings) -> tuple[np.ndarray, float]:
    """Return the axis along which the couplings' fields mostly point, and its share of them."""
    overlaps = np.zeros((3, 3))
    for (a, b), first in couplings.fields.items():
        for other in range(3):
            if (second := couplings.fields.get((other, b))) is not None:
                overlaps[a, other] += np.sum(first * second.astype(float))
    values, axes = np.linalg.eigh(overlaps)
    return axes[:, -1], float(values[-1] / values.sum()) if values.any() else 1.0


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(wanted)), least, most))
