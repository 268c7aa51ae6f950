"""Spectra and photon statistics. The tutorial is docs/tutorials/light.md."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap

import netket_vmcs as vmcs

graph = nk.graph.Square(12)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
up, down = ([sigma(hilbert, i, complex) for i in graph.nodes()] for sigma in (sigmap, sigmam))
lind = nk.operator.LocalLiouvillian(nk.operator.Ising(hilbert, graph, h=-2.0, J=0.4), down)

a, b = {"one atom": up[0]}, {"one atom": down[0]}
for name, k in {"k = 0": 0, "k = (π, π)": np.pi}.items():
    phases = np.exp(1j * k * graph.positions.sum(axis=1)) / np.sqrt(graph.n_nodes)
    a[name] = sum(phase.conjugate() * o for phase, o in zip(phases, up, strict=True))
    b[name] = sum(phase * o for phase, o in zip(phases, down, strict=True))
spectra = vmcs.spectrum(lind, np.linspace(-8, 8, 161), a, b, tol=1e-2)

n = vmcs.steadystate(lind, {"n": up[0] @ down[0]}).expect["n"]
seen = {"the same atom": up[0] @ down[0] / n**2, "its neighbour": up[1] @ down[1] / n**2}
g2 = vmcs.correlation(lind, np.linspace(0, 5, 101), up[0], seen, down[0], tol=1e-2)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
vmcs.plot.spectrum(spectra, ax=axes[0])
vmcs.plot.dynamics(g2, ax=axes[1]).set(xlabel="τ", ylabel="g2")
figure.savefig("light.png")
