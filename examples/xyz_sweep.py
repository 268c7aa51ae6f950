"""A phase diagram of the dissipative XYZ model. The tutorial is docs/tutorials/xyz_sweep.md."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs

graph = nk.graph.Square(3)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
xx, yy, zz = (
    sum(sigma(hilbert, i) @ sigma(hilbert, j) for i, j in graph.edges())
    for sigma in (sigmax, sigmay, sigmaz)
)
jumps = [sigmam(hilbert, i) for i in graph.nodes()]


def model(Jx, Jy):
    return nk.operator.LocalLiouvillian((Jx * xx + Jy * yy + zz) / 4, jumps)


obs = {"⟨σz⟩": sigmaz(hilbert, 0), "⟨σx σx⟩ on a bond": xx / graph.n_edges}
grid = {"Jx": np.linspace(0.5, 0.9, 3), "Jy": np.linspace(0.5, 1.5, 6)}
result = vmcs.sweep(
    model, grid, obs, tol=2e-2, symmetries=graph.translation_group(), out="xyz_points"
)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for name, ax in zip(obs, axes, strict=True):
    vmcs.plot.sweep(result, name, ax=ax)
figure.savefig("xyz_sweep.png")
