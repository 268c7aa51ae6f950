"""The ordering of the dissipative XYZ model. The tutorial is docs/tutorials/xyz_sweep.md."""

import sys

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs


def xyz(side):
    graph = nk.graph.Square(side)
    hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    xx, yy, zz = (
        sum(sigma(hilbert, i) @ sigma(hilbert, j) for i, j in graph.edges())
        for sigma in (sigmax, sigmay, sigmaz)
    )
    jumps = [sigmam(hilbert, i) for i in graph.nodes()]

    def model(Jy):
        return nk.operator.LocalLiouvillian(0.9 * xx + Jy * yy + zz, jumps)

    others = range(1, graph.n_nodes)
    return model, sum(sigmax(hilbert, 0) @ sigmax(hilbert, j) for j in others) / len(others)


figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for side in map(int, sys.argv[1:] or [3, 4, 6, 8]):
    model, order = xyz(side)
    grid, obs = {"Jy": np.linspace(0.9, 1.4, 6)}, {f"{side}×{side}": order}
    result = vmcs.sweep(model, grid, obs, 2e-2, warm_start=False, max_seconds=360, out="xyz_points")
    vmcs.plot.sweep(result, ax=ax)
ax.set_ylabel("structure factor of σx")
figure.savefig("xyz_sweep.png")
