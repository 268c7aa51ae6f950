"""The moments of a state after a kick, from which a closed set follows a correlation in time."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netket_vmcs.operators.probes import Probes

from .links import LinkTable
from .search import strings_of
from .state import keys_of


def kicked_moments(
    strings: np.ndarray, probes: Probes, n_sites: int,
    moments_before: Callable[[np.ndarray], tuple[np.ndarray, float]],
) -> tuple[np.ndarray, float]:  # fmt: skip
    """Return the moments of `strings` on the sites and the probes, and a bound on their error.

    A string P times the letter of the kick S has the moment Tr(P S ρ) − Tr(P ρ) Tr(S ρ).

    Args:
        moments_before: Returns the moments in ρ of distinct strings (m, `n_sites`), of which the
            first is the identity, and their error.
    """
    on_sites, on_probes = strings.copy(), strings.copy()
    on_sites[:, n_sites:] = 0
    on_probes[:, :n_sites] = 0
    table = LinkTable([probes.terms], probes.dims)
    sources, targets, values = table.links(np.vstack([strings, on_probes]), table.strengths > 0)
    index = {bytes(n_sites): 0}
    needed = keys_of(np.vstack([on_sites, targets])[:, :n_sites])
    columns = np.array([index.setdefault(key, len(index)) for key in needed], int)
    moments, error = moments_before(strings_of(index))

    shape = (2 * len(strings), len(index))
    kicks = sparse.csr_array((values[:, 0], (sources, columns[len(strings) :])), shape)
    kicked, kick_means = (kicks @ moments).reshape(2, -1)
    plain = moments[columns[: len(strings)]]
    after = np.where(on_probes.any(axis=1), kicked - plain * kick_means, plain)
    return after, error * (1 + 3 * float(abs(kicks).sum(axis=1).max()))
