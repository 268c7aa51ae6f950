"""The paper's dissipative Ising model on a ring of 8 spins, by vMCS and exactly by QuTiP."""

import netket as nk
import numpy as np
from netket.operator.spin import sigmam

import netket_vmcs as vmcs

graph = nk.graph.Chain(8)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
g, V = 2.0, 2.0
hamiltonian = nk.operator.Ising(hilbert, graph, h=-g / 2, J=V / 4)
lind = nk.operator.LocalLiouvillian(hamiltonian, [sigmam(hilbert, i) for i in graph.nodes()])

print("vMCS runs first. The exact solution then takes a few seconds.", flush=True)
comparison = vmcs.cross_validate(lind, [1, 0, 0], np.linspace(0, 5, 26), tol=2e-3)
print(comparison)

vmcs.plot.dynamics(comparison).figure.savefig("quickstart.png")
print("The plot is in quickstart.png.")
