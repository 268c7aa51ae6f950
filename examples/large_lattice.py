"""An 8×8 lattice, and whether it has converged. No exact solver reaches 64 spins."""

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

# The set of cumulants doubles from run to run. The first has nothing to be compared with.
result = vmcs.solve(lind, [1, 0, 0], times, obs, tol=1e-4)
for run in result.runs:
    print({key: run[key] for key in ("ansatz", "n_parameters", "error")})

# The paper's ansatz shares little with the cumulants, which are its reference here.
group = graph.translation_group()
check = vmcs.cross_validate(lind, [1, 0, 0], times, obs, tol=1e-2, symmetries=group)
print(check)

# A single run logs its `drift`, the part of the exact motion that it could not follow. The driver
# warns when errors may reach 0.01, as it does for 30 strings.
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for count in (30, 1000):
    state = vmcs.VMCSState(hilbert, None, [1, 0, 0], group, ansatz="cumulants", n_strings=count)
    log = nk.logging.RuntimeLog()
    vmcs.TDVP(lind, state, residual_every=0).run(T=8.0, out=log, obs=obs, tstops=times)
    left.plot(times, abs(log.data["x"]["Mean"] - result.expect["x"]), label=f"{count} strings")
    middle.plot(times, log.data["drift"].values)

left.plot(times, abs(check.difference["x"]), label="the paper's ansatz")
left.set(xlabel="time", ylabel="distance of ⟨σx⟩ from solve", yscale="log", ylim=(1e-6, 1))
left.legend()
middle.set(xlabel="time", ylabel="drift")
vmcs.plot.correlations(result.state, graph, axis="x", site=27, ax=right)
figure.savefig("large_lattice.png")
