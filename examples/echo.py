"""A spin echo in a chain, averaged over random fields."""

import sys

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmax, sigmay, sigmaz

import netket_vmcs as vmcs

graph = nk.graph.Chain(int(sys.argv[1]) if sys.argv[1:] else 60)
hilbert, n = nk.hilbert.Spin(1 / 2, graph.n_nodes), graph.n_nodes
z = [sigmaz(hilbert, i) for i in range(n)]
coupling, rate, width = 0.08, 0.02, 0.8
fixed = vmcs.Lindbladian(sum(coupling * z[i] @ z[j] for i, j in graph.edges()), z, [rate] * n)


def draw(rng):
    fields = [h * np.diag([1.0, -1.0]) for h in rng.normal(0, width, n)]
    return [fixed, nk.operator.LocalOperator(hilbert, fields, [[i] for i in range(n)])]


x, y = (sum(sigma(hilbert, i, dtype=complex) for i in range(n)) for sigma in (sigmax, sigmay))
pulses = [(0, -np.pi / 4 * y), (2, np.pi / 2 * x)]
obs = {"contrast": vmcs.Derived(np.hypot, x / n, y / n)}
times = np.linspace(0, 5, 51)
tol = 0.3 / n**0.5
shot = {"times": times, "initial_state": [0, 0, -1], "pulses": pulses}
result = vmcs.average(draw, obs, tol, ansatz="closure", **shot)
print(result, f"from {result.n_draws} draws")

dephased = np.minimum(times, np.abs(4 - times))
exact = np.exp(-2 * (width * dephased) ** 2 - 2 * rate * times) * np.cos(2 * coupling * times) ** 2

ax = vmcs.plot.dynamics(result, linewidth=2)
ax.plot(times, exact, "k:", label="closed form")
ax.legend()
plt.savefig("echo.png", dpi=110)
