"""Kets in matrix products, which follow ψ̇ = G ψ and jump on single sites.

The jumps come by thinning. Each source of jumps has a bound on its rate, and *chances* to jump are
drawn in advance at that constant rate. A step ends at each chance, and the ket jumps there with the
ratio of its true rate to the bound. So no jump waits for the end of a step, and runs with other
bond dimensions and steps have the same chances.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.interface import Refusal, Task, Unsuited
from netket_vmcs.methods.rare_events import Exposure
from netket_vmcs.numerics.sampling import FEWEST
from netket_vmcs.operators.algebra.basis import site_basis, site_matrices
from netket_vmcs.operators.jumps import RateBlock, jump_form

from .generator import Generator
from .runs import Follower, Level, Run
from .states import KetProduct
from .sweeps import Precision, Sweeps

SHARED_JUMPS = Refusal(
    "Kets in matrix products jump only on single sites.", "A density operator takes their place."
)


class KetSweeps(Sweeps):
    """Holds the amplitudes of a ket."""

    def apply(self, place: int, matrix: np.ndarray) -> None:
        """Apply a `matrix` to the site at this `place`. `use` must be called next."""
        tensors = self.tensors
        tensors[place] = matrix @ tensors[place]
        self._restart(tensors)


class Source(NamedTuple):
    """The jumps of one `RateBlock`, all on the site at `place`.

    Attributes:
        kind: A name that is the same for like jumps on other sites.
        operators: The basis operators Bₛ of the block, (n, d, d).
        matrices: The block of the Kossakowski matrix in each piece, (pieces, n, n).
        bound: No state jumps at a higher rate than this, at any time.
    """

    place: int
    kind: str
    operators: np.ndarray
    matrices: np.ndarray
    bound: float

    @classmethod
    def of(cls, block: RateBlock, dims: tuple[int, ...], samples: np.ndarray) -> "Source":
        """Read a `block`, given `samples` (n, pieces) of the factors."""
        place, *others = {site for string in block.strings for site, _ in string}
        if others:
            raise Unsuited(*SHARED_JUMPS)
        letters = [letter for ((_, letter),) in block.strings]
        operators = site_basis(dims[place])[letters]
        used = samples if block.matrices[1:].any() else samples[:1]
        matrices = np.tensordot(used, block.matrices, 1)
        rates = np.linalg.eigvalsh(matrices)
        if rates.min() < -1e-7 * np.abs(rates).max():
            raise Unsuited("A rate is negative, so no ket can jump.", "Use ansatz='auto'.")
        losses = np.einsum("nst,tij,sjk->nik", matrices, operators, operators, optimize=True)
        bound = float(np.linalg.eigvalsh(losses).max())
        return cls(place, f"{dims[place]} {letters}", operators, block.matrices, bound)

    def jumps(self, factors: np.ndarray) -> np.ndarray:
        """Return the jump operators (n, d, d) for these `factors` of the pieces."""
        rates, vectors = np.linalg.eigh(np.tensordot(factors, self.matrices, 1))
        return np.tensordot((vectors * np.sqrt(rates.clip(0))).T, self.operators, 1)


class Chance(NamedTuple):
    """The ket jumps at this `time` if the rate of the `source` then exceeds the `threshold`."""

    time: float
    source: Source
    threshold: float


class KetFollower(Follower):
    """Runs of one ket each."""

    is_complex = True

    def __init__(self, task: Task, check_time: Callable[[], None]) -> None:
        super().__init__(task, check_time)
        dims = self.row.dims(task.dims)
        drifts, blocks = jump_form(self._pieces, dims)
        self.generator = Generator.of_strings(drifts, dims, self._channel_cutoff)
        self.sources = [Source.of(block, dims, self.schedule.samples) for block in blocks]
        self._without_chances: dict[Level, Run] = {}

    def started(self, precision: Precision) -> KetSweeps:
        task = self.task
        if task.origin is not None:
            assert isinstance(task.origin.state, KetProduct)
            return KetSweeps([*task.origin.state.tensors], precision, self.dtype)
        matrices = (site_matrices(task.start.vectors[0, i], task.dims[i]) for i in self.row.sites)
        tensors = [np.linalg.eigh(matrix)[1][:, -1].reshape(1, -1, 1) for matrix in matrices]
        return KetSweeps(tensors, precision, self.dtype)

    def state(self, sweeps: Sweeps) -> KetProduct:
        return KetProduct.of(self.task.dims, self.row, sweeps.tensors)

    def chances(self, rng: np.random.Generator) -> list[Chance]:
        """Draw the chances of one ket."""
        start, end = self.times[[0, -1]]
        return [
            Chance(rng.uniform(start, end), source, source.bound * rng.random())
            for source in self.sources
            for _ in range(rng.poisson(source.bound * (end - start)))
        ]

    def trajectory(self, level: Level, chances: list[Chance]) -> tuple[Run, Counter[str]]:
        """Follow the ket with these `chances`. Also count its jumps of each kind."""
        counts = Counter[str]()
        if not chances and level in self._without_chances:
            return self._without_chances[level], counts
        events = {chance.time: partial(self._take, chance, counts) for chance in chances}
        run = self.run(level, events=events)
        if not chances:
            # Under weak damping most kets are this one. They share its work, whichever came first.
            run = self._without_chances[level] = run._replace(work=run.work / FEWEST)
        return run, counts

    def exposures(self, counts: Counter[str]) -> list[Exposure]:
        """Return the `Exposure` to each kind of jump, given how often each has been seen."""
        bounds: dict[str, float] = {}
        for source in self.sources:
            bounds[source.kind] = bounds.get(source.kind, 0.0) + source.bound
        elapsed = self.times - self.times[0]
        return [Exposure(counts[kind], bound * elapsed) for kind, bound in bounds.items()]

    def _take(self, chance: Chance, counts: Counter[str], sweeps: Sweeps) -> bool:
        """Jump if the ket's rate is high enough, and tell whether it has."""
        assert isinstance(sweeps, KetSweeps)
        source = chance.source
        site = self.row.sites[source.place]
        rho = site_matrices(self.state(sweeps).site_moments([site])[1:], self.task.dims[site])
        jumps = source.jumps(self.schedule.factors(chance.time))
        rates = np.einsum("cij,jk,cik->c", jumps, rho, jumps.conj()).real
        channel = int(rates.cumsum().searchsorted(chance.threshold, "right"))
        if channel == len(jumps):
            return False
        sweeps.apply(source.place, jumps[channel])
        counts[source.kind] += 1
        return True
