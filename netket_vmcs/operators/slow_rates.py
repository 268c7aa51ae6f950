"""How slowly a model may relax, judged from the sizes of its terms alone.

A weak process J beside a fast one Δ, which detunes or measures it, moves populations at a rate of
about γ (J/Δ)². That can be far too slow to be told from a conserved quantity by any computation in
double precision. A steady state is therefore trusted only if a mode of that rate would have shown.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from .algebra.strings import ROUNDING
from .algebra.terms import Terms, as_matrix, distinct_tensors, scaled
from .model import Model, bond_graph

_SAMPLES = 61
"""The size of a periodic drive is taken from this many times."""


def slowest_plausible_rate(model: Model, period: float | None = None) -> float:
    """Return γ (J/Δ)² for the weakest process J that matters, or a larger guaranteed damping.

    Where some site has no `Model.damping` of its own, a process of higher order in J/Δ can be
    slower still. The frequency of a drive with a `period` counts among the fast rates Δ.
    """
    if period is not None and not model.is_constant:
        times = period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        strongest = _at_full_strength(model, times)
        fastest = max(strongest.fastest_rate, 2 * np.pi / period)
    else:
        strongest, fastest = model, model.fastest_rate
    damping = model.damping.min()
    weakest = _weakest_motion(strongest)
    if not damping:
        # Sites that do not relax on their own may have to wait for any bond or perturbation.
        weakest = min(weakest, _weakest_bond(strongest), _weakest_perturbation(strongest))
    dissipation = fastest if strongest.is_closed else strongest.rates[:, 2].max(axis=0).mean()
    rate = min(dissipation * min(weakest / fastest, 1) ** 2, damping or np.inf)
    # `Model.damping` also counts what a field makes of dephasing, which a coupling can detune.
    guaranteed = model.least_damping(with_fields=False).min()
    return float(max(rate, guaranteed, np.finfo(float).tiny ** 0.5))


def _at_full_strength(model: Model, times: np.ndarray) -> Model:
    """Return a model whose pieces are those of `model`, each as large as it gets at `times`."""
    if model.function:
        return model
    factors = np.abs([*map(model.factors, times)]).max(axis=0)
    return Model(model.hilbert, [*map(scaled, model.pieces, factors)])


def _weakest_bond(model: Model) -> float:
    """Return the weakest coupling that no path of stronger ones bypasses, so no long-range tail."""
    needed = -minimum_spanning_tree(bond_graph(model.couplings, -model.couplings.data)).data
    return float(needed[needed > 0].min(initial=np.inf))


def _weakest_perturbation(model: Model) -> float:
    """Return the weakest kind of Hamiltonian term, which may be all that breaks a symmetry.

    A kind is one entry of the terms' tensors. Its strength is its largest value on the lattice.
    """
    strongest: dict[tuple[int, ...], np.ndarray] = {}
    for tensor in (m for piece in model.pieces for m in distinct_tensors(piece)[0]):
        matrix = as_matrix(tensor)[1:, 1:]
        turning = np.abs(matrix - matrix.T) / 2
        turning *= turning > ROUNDING * np.abs(matrix).max()
        strongest[tensor.shape] = np.maximum(strongest.get(tensor.shape, 0), turning)
    return min((m[m > 0].min(initial=np.inf) for m in strongest.values()), default=np.inf)


def _weakest_motion(model: Model) -> float:
    """Return the rate of the component of a Bloch vector that moves least, but does move."""
    entries = np.max([_strongest_entries(piece, model) for piece in model.pieces], axis=0)
    return float(entries[entries > 0].min(initial=np.inf))


def _strongest_entries(terms: Terms, model: Model) -> np.ndarray:
    """Return the largest coefficient in the equation of each letter on each site, (N, d²)."""
    strongest = np.zeros((model.hilbert.size, max(model.hilbert.shape) ** 2))
    tensors, kinds = distinct_tensors(terms)
    by_leg = [[_of_one_site(m, leg) for leg in range(m.ndim // 2)] for m in tensors]
    for sites, kind in kinds.items():
        for site, entries in zip(sites, by_leg[kind], strict=True):
            own = strongest[site, : len(entries)]
            np.maximum(own, entries, out=own)
    return strongest


def _of_one_site(tensor: np.ndarray, leg: int) -> np.ndarray:
    """Return a term's largest entry in the equation of each letter that stands alone on `leg`."""
    rows = tensor[tuple(slice(None) if k == leg else 0 for k in range(tensor.ndim // 2))]
    return np.abs(rows).reshape(len(rows), -1).max(axis=1)
