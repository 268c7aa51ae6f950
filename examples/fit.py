"""Fit a field on each site, and the decay rate, to noisy time traces of a 6×6 lattice."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy.optimize import minimize
from tqdm.auto import tqdm

import netket_vmcs as vmcs

side = int(sys.argv[1]) if sys.argv[1:] else 6
graph = nk.graph.Square(side, pbc=False)
hilbert, sites = nk.hilbert.Spin(1 / 2, graph.n_nodes), graph.nodes()
known = sum(sigmaz(hilbert, i) @ sigmaz(hilbert, j) / 4 for i, j in graph.edges())
known += sum(sigmax(hilbert, i) for i in sites)
decay = vmcs.Lindbladian(None, [sigmam(hilbert, i) for i in sites])
model = [known, (decay, lambda t, p: p[-1])]
model += [(sigmaz(hilbert, i), lambda t, p, i=i: p[i]) for i in sites]
obs = {f"{s.__name__}{i}": s(hilbert, i) for s in (sigmax, sigmay) for i in sites}
times, start = np.linspace(0, 2, 11), [1, 0, 0]

rng, noise = np.random.default_rng(0), 0.01
truth = np.append(rng.uniform(-0.5, 0.5, len(sites)), 0.8)
hamiltonian = known + sum(truth[i] * sigmaz(hilbert, i) for i in sites)
actual = vmcs.Lindbladian(hamiltonian, [truth[-1] ** 0.5 * sigmam(hilbert, i) for i in sites])
clean = vmcs.solve(actual, start, times, obs, tol=3e-4)
data = {name: values + rng.normal(0, noise, len(times)) for name, values in clean.expect.items()}


def residuals(f, p):
    values = f(p)
    return jnp.concatenate([values[name] - data[name] for name in obs]) / noise


def fit(f, p, reach):
    loss = jax.jit(jax.value_and_grad(lambda p: jnp.mean(residuals(f, p) ** 2)))
    bounds = np.column_stack([p - reach, p + reach])
    with tqdm(desc="fit") as bar:
        options = {"bounds": bounds, "tol": 1e-6, "callback": lambda _: bar.update()}
        found = minimize(loss, p, jac=True, **options)
    print(f"χ² for each point is {found.fun:.3f}")
    return found.x


guess = np.append(np.zeros(len(sites)), 1.0)
f = vmcs.differentiable(model, start, times, obs, tol=1e-2, params=guess)
rough = fit(f, guess, reach=0.6)
f = f.refined(rough, tol=2e-3)
best = fit(f, rough, reach=0.02)
result = f.check(best)

at_best, steps = residuals(f, best), 1e-5 * np.eye(len(best))
slopes = np.array([(residuals(f, best + step) - at_best) / 1e-5 for step in tqdm(steps, "errors")])
errors = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
print(f"The rate is {best[-1]:.4f} ± {errors[-1]:.4f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for name in list(obs)[:: len(obs) // 4]:
    (line,) = axes[0].plot(times, result.expect[name], label=name)
    axes[0].plot(times, data[name], ".", color=line.get_color())
axes[0].set(xlabel="t", title="data and fit")
axes[0].legend()
axes[1].errorbar(truth[:-1], (best - truth)[:-1], errors[:-1], fmt=".")
axes[1].axhline(0, color="grey")
axes[1].set(xlabel="true field", ylabel="fitted − true field")
figure.savefig("fit.png", dpi=110)
