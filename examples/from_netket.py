"""Moving a NetKet script over. The tutorial is docs/tutorials/from_netket.md."""

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax

import netket_vmcs as vmcs

graph = nk.graph.Chain(5)
hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
hamiltonian = nk.operator.Ising(hilbert, graph, h=-1.0, J=0.5)
lind = nk.operator.LocalLiouvillian(hamiltonian, [sigmam(hilbert, i) for i in graph.nodes()])
obs = {"x": sigmax(hilbert, 0)}

state = vmcs.VMCSState(hilbert, symmetries=graph.translation_group())
driver = vmcs.SteadyState(lind, variational_state=state)
steady = nk.logging.RuntimeLog()
driver.run(n_iter=300, out=steady, obs=obs)
print(state.expect(obs["x"]))

state = vmcs.VMCSState(hilbert, initial_state=[1, 0, 0], symmetries=graph.translation_group())
driver = vmcs.TDVP(lind, state)
dynamics = nk.logging.RuntimeLog()
driver.run(T=10.0, out=dynamics, obs=obs, tstops=np.linspace(0, 10, 51))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(steady.data["x"].iters, steady.data["x"]["Mean"], ".-")
left.set(xlabel="iteration", ylabel="⟨σx⟩", title="SteadyState")
right.plot(dynamics.data["x"].iters, dynamics.data["x"]["Mean"])
right.set(xlabel="time", title="TDVP")
figure.savefig("from_netket.png")
