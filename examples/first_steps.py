"""First steps. The tutorial is docs/tutorials/first_steps.md."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs

graph = nk.graph.Chain(12)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
hamiltonian = nk.operator.Ising(hilbert, graph, h=-1.0, J=0.5)
lind = nk.operator.LocalLiouvillian(hamiltonian, [sigmam(hilbert, i) for i in graph.nodes()])
obs = {"x": sigmax(hilbert, 0), "zz": sigmaz(hilbert, 0) @ sigmaz(hilbert, 1)}

times = np.linspace(0, 8, 81)
result = vmcs.solve(lind, [1, 0, 0], times, obs, tol=3e-3)
print(result.converged, result.expect["x"][-1], "±", result.error["x"][-1])

state = vmcs.VMCSState(
    hilbert, n_components=12, initial_state=[1, 0, 0], symmetries=graph.translation_group()
)
log = nk.logging.RuntimeLog()
vmcs.TDVP(lind, state).run(T=8.0, out=log, obs=obs, tstops=times)
print("solve and TDVP differ by", np.abs(log.data["x"]["Mean"] - result.expect["x"]).max())

print(state.expect(sigmam(hilbert, 3)), state.reduced_density_matrix([0, 1]).round(3), sep="\n")
state.save("ring.vmcs")

figure = plt.figure(figsize=(13, 3.6), layout="constrained")
vmcs.plot.dynamics(result, ax=figure.add_subplot(131))
vmcs.plot.correlations(state, axis="x", ax=figure.add_subplot(132))
vmcs.plot.husimi(state, site=0, ax=figure.add_subplot(133, projection="3d"))
figure.savefig("first_steps.png")
