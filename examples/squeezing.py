"""Shape a pulse that squeezes the total spin of an 8×8 lattice with decay."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import optax
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from tqdm.auto import tqdm

import netket_vmcs as vmcs

side = int(sys.argv[1]) if sys.argv[1:] else 8
graph = nk.graph.Square(side)
hilbert, sites = nk.hilbert.Spin(1 / 2, graph.n_nodes), graph.nodes()
coupling = sum(sigmaz(hilbert, i) @ sigmaz(hilbert, j) / 4 for i, j in graph.edges())
lind = vmcs.Lindbladian(coupling, [0.1**0.5 * sigmam(hilbert, i) for i in sites])
pauli = {"x": sigmax, "y": sigmay, "z": sigmaz}
total = {a: sum(s(hilbert, i) for i in sites) for a, s in pauli.items()}
# The pulse is linear between the knots, and its values there are the parameters.
knots, start = np.linspace(0, 1.5, 20), [1, 0, 0]
model = [lind, (total["x"] / 2, lambda t, p: jnp.interp(t, knots, p))]

# All sites are alike, so the correlations of the first with the total spin give Wineland's ξ².
obs = {a: s(hilbert, 0) for a, s in pauli.items()}
obs |= {a + b: obs[a] @ total[b] for a in pauli for b in pauli}


def squeezing(values):
    mean = jnp.array([values[a][-1] for a in pauli])
    moments = jnp.array([[values[a + b][-1].real for b in pauli] for a in pauli])
    across = jnp.cross(mean, jnp.array([0, 0, 1]))
    plane = jnp.array([v / jnp.linalg.norm(v) for v in (across, jnp.cross(mean, across))])
    return jnp.linalg.eigvalsh(plane @ moments @ plane.T)[0] / (mean @ mean)


# The optimiser starts from the best constant pulse.
f = vmcs.differentiable(model, start, knots, obs, tol=3e-2, params=np.full(20, 2.0))
levels = np.linspace(1.5, 2.5, 11)
constant = jax.vmap(lambda level: squeezing(f(level * jnp.ones(20))))(levels)
flat = np.full(20, levels[constant.argmin()])

# It would come to exploit the errors of a fixed set of cumulants, so that is chosen anew at times.
pulse, optimiser = flat, optax.adam(0.3)
memory = optimiser.init(pulse)
for step in (bar := tqdm(range(30), "pulse")):
    if step % 10 == 0:
        f = f.refined(pulse)
        loss = jax.jit(jax.value_and_grad(lambda p, f=f: squeezing(f(p))))
    value, gradient = loss(pulse)
    change, memory = optimiser.update(gradient, memory)
    pulse = optax.apply_updates(pulse, change)
    bar.set_postfix(squeezing=float(value))

# A fresh `solve` shares no set with the optimiser, and shows whether the gain is real.
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
confirmed = {}
for label, p in {"best constant": flat, "shaped": np.array(pulse)}.items():
    plain = [lind, (total["x"] / 2, lambda t, p=p: np.interp(t, knots, p))]
    result = vmcs.solve(plain, start, knots, obs, tol=5e-3)
    curve = [squeezing({k: v[: n + 1] for k, v in result.expect.items()}) for n in range(20)]
    confirmed[label] = float(curve[-1])
    axes[0].plot(knots, p, ".-", label=label)
    axes[1].plot(knots, curve)
print("ξ² at the end:", confirmed)
axes[0].set(xlabel="t", ylabel="Ω")
axes[0].legend()
axes[1].set(xlabel="t", ylabel="ξ²")
figure.savefig("squeezing.png", dpi=110)
