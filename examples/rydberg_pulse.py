"""A Rydberg array under a pulse. The tutorial is docs/tutorials/rydberg_pulse.md."""

from itertools import combinations

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap, sigmax

import netket_vmcs as vmcs

n_atoms, V = 20, 3.0
hilbert = nk.hilbert.Spin(1 / 2, n_atoms)
atoms = range(n_atoms)
excited = [sigmap(hilbert, i) @ sigmam(hilbert, i) for i in atoms]
repulsion = sum(
    V / min(j - i, n_atoms - j + i) ** 6 * excited[i] @ excited[j]
    for i, j in combinations(atoms, 2)
)
jumps = [np.sqrt(0.5) * sigmam(hilbert, i) for i in atoms] + excited
resting = nk.operator.LocalLiouvillian(repulsion, jumps)


def rabi(t):
    return 3.0 * np.sin(np.pi * t / 2) ** 2 * (t < 2)


lind = [resting, (sum(sigmax(hilbert, i) for i in atoms) / 2, rabi)]
obs = {"n": excited[0], "n n, neighbours": excited[0] @ excited[1]}
times = np.linspace(0, 4, 41)
result = vmcs.solve(lind, [0, 0, -1], times, obs, tol=5e-3)

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.fill_between(times, rabi(times) / 10, color="0.9", label="Rabi frequency / 10")
ax.plot(times, result.expect["n"] ** 2, "k:", label="independent atoms")
vmcs.plot.dynamics(result, ax=ax)
figure.savefig("rydberg_pulse.png")
