"""The usual cumulant expansions for inverted atoms that share their light, in dense arrays.

With e = σ⁺σ⁻, the unknowns are p = ⟨eᵢ⟩, C = ⟨σ⁺ᵢσ⁻ⱼ⟩ and E = ⟨eᵢeⱼ⟩, and at third order
T = ⟨eₖσ⁺ᵢσ⁻ⱼ⟩ and F = ⟨eᵢeⱼeₖ⟩. All are zero where two sites coincide. The couplings are
G = Γ/2 + iΩ, without its diagonal. This shares no code with the package.
"""

import numpy as np
from scipy.integrate import RK45


def emission(exchange: np.ndarray, rates: np.ndarray, times: np.ndarray, order: int) -> np.ndarray:
    """The rate for one atom, Σ Γᵢⱼ ⟨σ⁺ᵢσ⁻ⱼ⟩/N. The diagonal of `rates` is 1."""
    n = len(rates)
    pairs = 1 - np.eye(n)
    triples, G = pairs[:, :, None] * pairs[:, None] * pairs, (rates / 2 + 1j * exchange) * pairs
    start = [np.ones(n), 0j * pairs, pairs, 0 * triples, triples][: 2 * order - 1]
    ends = np.cumsum([part.size for part in start])

    def unpacked(flat: np.ndarray) -> list[np.ndarray]:
        return [x.reshape(s.shape) for x, s in zip(np.split(flat, ends), start, strict=False)]

    def velocity(t: float, flat: np.ndarray) -> np.ndarray:
        p, C, E, *third = unpacked(flat)
        T, F = third or (p[:, None, None] * C * triples, None)
        CG, D, A = C @ G, np.einsum("kin,in->ki", T, G), np.einsum("jin,jn->ij", T, G)
        X = (G * (2 * E - p[:, None]) + 2 * A - CG) * pairs
        changes = [-p - 2 * CG.diagonal().real, X + X.conj().T - C, -2 * (E + (D + D.T).real)]
        if third:
            Y, U = (x * triples for x in _fourth_moments(G, p, C, E, T, F, CG, D, A))
            changes.append(Y + Y.conj().swapaxes(1, 2) - 2 * T)
            changes.append(-3 * F - 2 * (U + U.transpose(1, 2, 0) + U.transpose(2, 0, 1)).real)
        return np.concatenate([change.ravel() for change in changes])

    flat, values = np.concatenate([part.ravel() for part in start]), []
    solver = RK45(velocity, times[0], flat, times[-1], rtol=1e-4, atol=1e-6)
    while solver.status == "running":
        solver.step()
        between = solver.dense_output()
        for t in times[len(values) : np.searchsorted(times, solver.t, "right")]:
            p, C, *_ = unpacked(between(t))
            values.append((p.sum() + (rates * C).sum()).real / n)
    return np.array(values)


def _fourth_moments(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half of what moves T[k, i, j], and a third of what moves F, with fourth cumulants at zero."""
    G, p, C, E, T, F, CG, D, A = arrays
    pk, pi, pj = p[:, None, None], p[:, None], p
    Gki, Gkj, Cki, Ckj = G[:, :, None], G[:, None], C[:, :, None], C[:, None]
    W, B, own = E - 2 * np.outer(p, p), T @ G, CG.diagonal()[:, None, None]
    others = own - Gki * Cki - Gkj * Ckj
    # Σₙ Gⱼₙ ⟨eₖ eⱼ σ⁺ᵢ σ⁻ₙ⟩ and Σₙ Gₖₙ ⟨σ⁺ₖ σ⁺ᵢ σ⁻ⱼ σ⁻ₙ⟩, over the other sites n
    R = pk * (A - Gkj * T.T) + pj * B + W[:, None] * (CG - Gkj * C.T[:, :, None])
    Q = Ckj * (CG.T[:, :, None] - Gkj * C) + C * others
    Y = G * (2 * F - E[:, :, None]) + 2 * R - B - Gki * T.swapaxes(0, 1) - Q
    half = pi * (D.T[:, None] - Gki * T.transpose(1, 2, 0))
    return Y, half + half.swapaxes(1, 2) + W * others
