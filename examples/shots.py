"""A noisy sweep of Rydberg atoms into their antiferromagnet, and the shots that it gives."""

import sys
from itertools import combinations

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs

side = int(sys.argv[1]) if sys.argv[1:] else 4
graph = nk.graph.Square(side, pbc=False)
hilbert, points = nk.hilbert.Spin(1 / 2, graph.n_nodes), graph.positions
n = [(1 + sigmaz(hilbert, i)) / 2 for i in graph.nodes()]
interaction = sum(
    4 * np.pi / np.linalg.norm(points[i] - points[j]) ** 6 * (n[i] @ n[j])
    for i, j in combinations(graph.nodes(), 2)
)
jumps = [0.1 * sigmam(hilbert, i) for i in graph.nodes()] + [0.2**0.5 * each for each in n]
rabi, knots = sum(sigmax(hilbert, i) for i in graph.nodes()) / 2, [0, 0.25, 1.75, 2]
model = [
    vmcs.Lindbladian(interaction, jumps),
    (rabi, lambda t: np.pi * np.interp(t, knots, [0, 2.8, 2.8, 0])),
    (-sum(n), lambda t: np.pi * np.interp(t, knots, [-12, -12, 6, 6])),
]

zz = sum(sigmaz(hilbert, i) @ sigmaz(hilbert, j) for i, j in graph.edges()) / graph.n_edges
obs = {"n": sum(n) / graph.n_nodes, "zz": zz}
result = vmcs.solve(model, [0, 0, -1], np.linspace(0, 2, 21), obs, tol=1e-2)
print(result, result.choice, sep="\n")

shots = result.state.sample(n_samples=200, seed=0)
staggered = shots @ (-1) ** points.sum(axis=1).round()
correlations = np.cov(shots.T)[0].reshape(side, side)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
vmcs.plot.dynamics(result, ax=axes[0])
axes[1].hist(staggered, np.arange(-graph.n_nodes - 1, graph.n_nodes + 2, 2))
axes[1].set(xlabel="staggered magnetisation", ylabel="shots")
image = axes[2].imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1)
figure.colorbar(image, label="⟨σz σz⟩ − ⟨σz⟩⟨σz⟩, with the corner")
figure.savefig("shots.png", dpi=110)
