"""The steady profiles of a boundary-driven XXZ chain in three regimes, by matrix products."""

import sys

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs

n = int(sys.argv[1]) if sys.argv[1:] else 16
hilbert = nk.hilbert.Spin(1 / 2, n)


def driven_chain(anisotropy, dephasing):
    couplings = {sigmax: 1, sigmay: 1, sigmaz: anisotropy}
    hamiltonian = sum(
        J * s(hilbert, i) @ s(hilbert, i + 1) for s, J in couplings.items() for i in range(n - 1)
    )
    jumps = [sigmap(hilbert, 0), sigmam(hilbert, n - 1)]
    jumps += [dephasing * sigmaz(hilbert, i) for i in range(n)]
    return vmcs.Lindbladian(hamiltonian, jumps)


regimes = {
    "ballistic, Δ = 0.5": driven_chain(0.5, 0),
    "anomalous, Δ = 1": driven_chain(1, 0),
    "diffusive, Δ = 1.5 with dephasing": driven_chain(1.5, 1),
}
obs = {i: sigmaz(hilbert, i) for i in range(n)}
for name, model in regimes.items():
    result = vmcs.steadystate(model, obs, tol=1e-2, ansatz="mps")
    profile, errors = np.array([*result.expect.values()]), [*result.error.values()]
    print(f"{name}: the current is {1 - profile[0]:.3f} ± {errors[0]:.3f}")
    plt.errorbar(range(n), profile, errors, marker="o", label=name)

plt.xlabel("site")
plt.ylabel("⟨σz⟩")
plt.legend()
plt.savefig("transport.png", dpi=110)
