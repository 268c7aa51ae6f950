"""The superradiant burst of 6×6 inverted atoms in free space. Or give another side."""

import sys
from itertools import combinations

import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap
from scipy.spatial.distance import pdist, squareform

import netket_vmcs as vmcs

# The spacing is in wavelengths, and the dipoles are normal to the plane. The field of one atom at
# another exchanges their excitation and makes them decay together, in units of one atom's rate.
side, spacing = int(sys.argv[1]) if sys.argv[1:] else 6, 0.3
n = side**2
k = 2 * np.pi * spacing * pdist(nk.graph.Square(side, pbc=False).positions)
field = 1.5 * np.exp(1j * k) * (1 / k + 1j / k**2 - 1 / k**3)
exchange, shared = -field.real / 2, field.imag

hilbert, pairs = nk.hilbert.Spin(1 / 2, n), list(combinations(range(n), 2))
down = [sigmam(hilbert, i) for i in range(n)]


def hopping(strengths):
    swap = np.fliplr(np.diag([0.0, 1, 1, 0]))
    return nk.operator.LocalOperator(hilbert, [s * swap for s in strengths], pairs)


# NetKet's LocalLiouvillian would need the eigenvectors of the rates as jumps, and take minutes.
lind = vmcs.Lindbladian(hopping(exchange), down, rates=np.eye(n) + squareform(shared))

# Photons leave at the rate Σ Γᵢⱼ ⟨σ⁺ᵢσ⁻ⱼ⟩. `tol` is absolute, so both observables are for one atom.
excited = sum(sigmap(hilbert, i) @ down[i] for i in range(n)) / n
obs = {"emission rate": excited + hopping(shared / n), "excited fraction": excited}
times = np.linspace(0, 1.5, 31)
result = vmcs.solve(lind, [0, 0, 1], times, obs, tol=2e-2)
print(result)

ax = vmcs.plot.dynamics(result)
ax.plot(times, np.exp(-times), "k:", label="both, for independent atoms")
ax.legend()
ax.figure.savefig("superradiance.png")
