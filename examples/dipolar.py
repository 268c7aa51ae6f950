"""Squeeze a dipolar array, by phase-space samples with and without their cumulants."""

import sys
from itertools import combinations

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmaz

import netket_vmcs as vmcs

side = int(sys.argv[1]) if sys.argv[1:] else 8
places = nk.graph.Grid([side, side], pbc=False).positions
hilbert = nk.hilbert.Spin(1 / 2, side**2)
pairs = list(combinations(range(side**2), 2))
exchange = np.zeros((4, 4))
exchange[1, 2] = exchange[2, 1] = 0.5  # (σx σx + σy σy)/4
bonds = [exchange / np.linalg.norm(places[i] - places[j]) ** 3 for i, j in pairs]
jumps = [0.1 * sigmaz(hilbert, i) for i in range(side**2)]
model = vmcs.Lindbladian(nk.operator.LocalOperator(hilbert, bonds, pairs), jumps)

obs = {"ξ²": vmcs.quantities.squeezing(hilbert)}
times = np.linspace(0, 0.8 * side**0.5, 21)
result = vmcs.solve(model, [1, 0, 0], times, obs, tol=0.1, ansatz="wigner")
plain = vmcs.solve(model, [1, 0, 0], times, obs, tol=0.02, ansatz="dtwa")
best = result.expect["ξ²"].argmin()
print(f"least ξ² = {result.expect['ξ²'][best]:.2f} ± {result.error['ξ²'][best]:.2f}")

ax = vmcs.plot.dynamics(result)
ax.plot(times, plain.expect["ξ²"], "k--", label="plain truncated Wigner")
ax.legend()
plt.savefig("dipolar.png", dpi=110)
