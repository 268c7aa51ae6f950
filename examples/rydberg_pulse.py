"""A 10×10 array of Rydberg atoms with a tenth missing, under a pulse. Or give another side."""

import sys
from itertools import combinations

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap, sigmax
from scipy.spatial.distance import pdist

import netket_vmcs as vmcs

side, V = int(sys.argv[1]) if sys.argv[1:] else 10, 3.0
traps = nk.graph.Square(side, pbc=False).positions
points = np.delete(traps, np.random.default_rng(0).permutation(side**2)[: round(side**2 / 10)], 0)
hilbert, atoms = nk.hilbert.Spin(1 / 2, len(points)), range(len(points))

# One LocalOperator takes all pairs much more quickly than a sum. The weak couplings cost little.
pairs, distances, both = list(combinations(atoms, 2)), pdist(points), np.diag([1.0, 0, 0, 0])
repulsion = nk.operator.LocalOperator(hilbert, [V / r**6 * both for r in distances], pairs)
excited = [sigmap(hilbert, i) @ sigmam(hilbert, i) for i in atoms]
jumps = [np.sqrt(0.5) * sigmam(hilbert, i) for i in atoms] + excited
resting = vmcs.Lindbladian(repulsion, jumps)


def rabi(t):
    return 3.0 * np.sin(np.pi * t / 2) ** 2 * (t < 2)


# A list adds up its parts, each with an optional real function of time.
lind = [resting, (sum(sigmax(hilbert, i) for i in atoms) / 2, rabi)]
near = [pair for pair, r in zip(pairs, distances, strict=True) if r < 1.1]
obs = {
    "n": sum(excited) / len(atoms),
    "n n, neighbours": nk.operator.LocalOperator(hilbert, [both / len(near)] * len(near), near),
}
times = np.linspace(0, 4, 41)
result = vmcs.solve(lind, [0, 0, -1], times, obs, tol=5e-3)
print(result)

# Independent atoms would have ⟨n n⟩ = ⟨n⟩². The blockade keeps neighbours below that.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.fill_between(times, rabi(times) / 10, color="0.9", label="Rabi frequency / 10")
left.plot(times, result.expect["n"] ** 2, "k:", label="independent atoms")
vmcs.plot.dynamics(result, ax=left)
excitation = (1 + result.state.magnetization()[:, 2]) / 2
vmcs.plot.lattice(excitation, points, ax=right).set_title("⟨n⟩ at the end")
figure.savefig("rydberg_pulse.png")
