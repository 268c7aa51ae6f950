"""The ordering of the dissipative XYZ model. The tutorial is docs/tutorials/xyz_sweep.md."""

import sys

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs


def scan(side):
    graph = nk.graph.Square(side)
    hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    xx, yy, zz = (
        sum(sigma(hilbert, i) @ sigma(hilbert, j) for i, j in graph.edges())
        for sigma in (sigmax, sigmay, sigmaz)
    )
    jumps = [sigmam(hilbert, i) for i in graph.nodes()]

    def model(Jy):
        return nk.operator.LocalLiouvillian(0.9 * xx + Jy * yy + zz, jumps)

    others = sum(sigmax(hilbert, i) for i in range(1, graph.n_nodes)) / (graph.n_nodes - 1)
    obs, grid = {"S": sigmax(hilbert, 0) @ others}, {"Jy": [0.9, 1.0, 1.05, 1.1, 1.2, 1.3, 1.4]}
    return vmcs.sweep(model, grid, obs, tol=2e-2, out="xyz_points")


figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for side in map(int, sys.argv[1:] or (3, 4, 6, 8)):
    result = scan(side)
    Jy, values, missed = result.grid["Jy"], result.expect["S"], ~result.converged
    errors = np.minimum(result.error["S"], 1)
    ax.errorbar(Jy, values, errors, fmt=".-", capsize=3, label=f"{side}×{side}")
    ax.plot(Jy[missed], values[missed], "kx")
ax.set(xlabel="Jy", ylabel="⟨σx σx⟩, averaged over all pairs", ylim=(-0.03, 0.3))
ax.legend()
figure.savefig("xyz_sweep.png")
