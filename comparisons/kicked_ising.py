"""The kicked Ising circuit on the heavy-hexagon lattice, and its answer by Pauli strings.

A step is exp(−iθ σx/2) on every site, then exp(iπ σz σz/4) on every edge, and then any noise.
"""

import igraph
import numpy as np

ANGLES = np.pi / 32 * np.arange(17)
PUBLISHED = [
    1.0, 0.995131, 0.979836, 0.951490, 0.904843, 0.833134, 0.731464, 0.601104, 0.452804, 0.305680,
    0.180317, 0.090301, 0.037263, 0.012260, 0.002936, 0.000324, 0.0,
]  # fmt: skip
"""The mean ⟨σz⟩ of 127 sites after five steps, by Begušić, Gray and Chan, arXiv:2308.05077."""
_SMALLEST = 1e-7


def heavy_hexagons(n_rows: int = 7, n_columns: int = 15) -> list[tuple[int, int]]:
    """Return the edges of rows of sites, with a bridge to the next row at every fourth column."""
    missing = {(0, n_columns - 1), (n_rows - 1, 0)}
    pairs: list[tuple[tuple[float, int], ...]] = []
    for row in range(n_rows):
        pairs += [((row, c), (row, c + 1)) for c in range(n_columns - 1)]
        for c in range(2 * (row % 2), n_columns * (row < n_rows - 1), 4):
            pairs += [((row, c), (row + 0.5, c)), ((row + 0.5, c), (row + 1, c))]
    pairs = [pair for pair in pairs if missing.isdisjoint(pair)]
    sites = sorted({site for pair in pairs for site in pair})
    return [(sites.index(a), sites.index(b)) for a, b in pairs]


def mean_z(edges: list[tuple[int, int]], angle: float, n_steps: int, noise: float) -> float:
    """Carry each σz backwards to all spins up. The noise shrinks Bloch vectors by 1 − `noise`."""
    graph = igraph.Graph(edges)
    values = []
    for site in range(graph.vcount()):
        cone = graph.neighborhood(site, n_steps - 1)
        near = [sum(1 << cone.index(j) for j in graph.neighbors(i) if j in cone) for i in cone]
        values.append(_of_first_site(near, angle, n_steps, noise))
    return float(np.mean(values))


def _of_first_site(neighbours: list[int], angle: float, n_steps: int, noise: float) -> float:
    """Hold the operator as Σ c Xˣ Zᶻ, with bit masks x and z over up to 31 sites."""
    x, z, c = np.zeros(1, int), np.ones(1, int), np.ones(1, complex)
    for step in range(n_steps, 0, -1):
        c = c * (1 - noise) ** np.bitwise_count(x | z)
        # Each gate turns an X on one of its sites into i X Z Z, unless the other has one too.
        for site, mask in enumerate(neighbours):
            partners = np.where(x >> site & 1, mask & ~x, 0)
            count = np.bitwise_count(partners).astype(int)
            z, c = z ^ partners ^ (count & 1) << site, c * 1j**count
        if step == 1:
            break
        for site in range(len(neighbours)):
            # The kick turns Z into cos θ Z + sin θ Y, with Y = i X Z.
            has_z = (z >> site & 1) > 0
            x, z = np.append(x, x[has_z] ^ 1 << site), np.append(z, z[has_z])
            c = np.append(np.where(has_z, np.cos(angle) * c, c), 1j * np.sin(angle) * c[has_z])
            keys, index = np.unique(x << 31 | z, return_inverse=True)
            c = np.bincount(index, c.real) + 1j * np.bincount(index, c.imag)
            kept = np.abs(c) > _SMALLEST
            x, z, c = keys[kept] >> 31, keys[kept] & (2**31 - 1), c[kept]
    # After the first kick, ⟨X⟩ = 0, ⟨Z⟩ = cos θ, and ⟨X Z⟩ = i sin θ.
    factors = np.cos(angle) ** np.bitwise_count(z & ~x) * (1j * np.sin(angle)) ** np.bitwise_count(
        x
    )
    return float((c * factors)[x & ~z == 0].sum().real)
