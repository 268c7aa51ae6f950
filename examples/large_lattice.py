"""An 8×8 lattice, and whether it has converged. The tutorial is docs/tutorials/large_lattice.md."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax

import netket_vmcs as vmcs

graph = nk.graph.Square(8)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
hamiltonian = nk.operator.Ising(hilbert, graph, h=-1.0, J=0.25)
lind = nk.operator.LocalLiouvillian(hamiltonian, [sigmam(hilbert, i) for i in graph.nodes()])
times, obs = np.linspace(0, 8, 41), {"x": sigmax(hilbert, 0)}

result = vmcs.solve(lind, [1, 0, 0], times, obs, tol=5e-3)
for run in result.runs:
    print({key: run[key] for key in ("n_components", "patch_size", "error")})

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for count in (2, None):
    state = vmcs.VMCSState(hilbert, count, [1, 0, 0], graph.translation_group(), patch_size=5)
    log = nk.logging.RuntimeLog()
    vmcs.TDVP(lind, state).run(T=8.0, out=log, obs=obs, tstops=times)
    label = f"K = {state.n_components}"
    left.plot(times, log.data["x"]["Mean"] - result.expect["x"], label=label)
    middle.plot(times, log.data["drift"].values, label=label)

left.fill_between(times, -result.error["x"], result.error["x"], color="0.8", label="solve's error")
left.set(xlabel="time", ylabel="⟨σx⟩ less that of solve")
left.legend()
middle.set(xlabel="time", ylabel="drift")
vmcs.plot.correlations(result.state, graph, axis="x", site=27, ax=right)
figure.savefig("large_lattice.png")
