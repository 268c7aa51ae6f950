"""Draw models of sites that are alike, with every call that takes `vmcs.Ensembles`.

Half have so few sites that QuTiP answers them. The others have 30 to 300, and are answered by
ansatz="exact", which the first half checks. A case has what `cases.judge` needs of one.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import netket as nk
import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.linalg import spsolve

import netket_vmcs as vmcs
from comparisons.ensembles import ListedSites

from .families import pick

_IN_TIME = ("solve", "solve", "solve in two calls", "sweep", "correlation from a start")
_AT_REST = ("steadystate", "steadystate", "cycle", "correlation", "spectrum")
_OMEGAS = np.array([-2.3, -0.9, 1e-3, 0.13, 1.1])
_FEW = (
    [(2, 5)],
    [(2, 3)],
    [(2, 2), (2, 3)],
    [(3, 3)],
    [(2, 3), (4, 1)],
    [(2, 1), (3, 2)],
    [(2, 1)],
)


@dataclass(frozen=True)
class AlikeCase:
    """A call on `kinds`, each a dimension and a count. The `seed` draws the operators.

    Attributes:
        has_local_jumps: Whether each site is damped by itself.
        keeps_excitations: Whether the model is invariant under rotations about z.
        drive: "", "coefficient", "function" or "pulses".
        unit: The size of the couplings in the call.
    """

    seed: int
    kinds: list[tuple[int, int]]
    call: str
    ansatz: str
    has_local_jumps: bool
    keeps_excitations: bool
    drive: str
    times: np.ndarray
    unit: float
    tol: float

    def parts(self, space: Any) -> dict[str, Any]:
        """Draw the operators, on `vmcs.Ensembles` or on `ListedSites`."""
        rng = np.random.default_rng(self.seed)
        root = {kind: count**0.5 for kind, (_, count) in enumerate(self.kinds)}
        lowering, z, jumps, start = {}, {}, [], []
        for kind, (dim, _) in enumerate(self.kinds):
            down = qutip.destroy(dim) if dim == 4 else qutip.jmat((dim - 1) / 2, "-")
            level = qutip.jmat((dim - 1) / 2, "z") * 2 / (dim - 1)
            lowering[kind], z[kind] = (space.sum(a, kind) / root[kind] for a in (down, level))
            if self.has_local_jumps:
                rates = 10 ** rng.uniform(-1, 0.3, 3) * [1, rng.random() < 0.6, rng.random() < 0.4]
                for rate, a in zip(rates, [*rng.permutation(2), 2], strict=True):
                    jumps += space.each(rate**0.5 * (down, down.dag(), level)[a], kind) * bool(rate)
            ket = qutip.Qobj(rng.normal(size=(dim, 2)) @ [1, 1j]).unit()
            ket = pick(rng, ket, qutip.basis(dim, 0), qutip.basis(dim, dim - 1))
            is_large = self.kinds[kind][1] > 45
            ket = (
                qutip.basis(dim, pick(rng, 0, -1) % dim)
                if is_large and self.has_local_jumps
                else ket
            )
            purity = pick(rng, 1, 1, 1 if is_large else 0.7)
            start.append(purity * ket.proj() + (1 - purity) * qutip.qeye(dim) / dim)
        a, b = lowering[0], lowering[len(self.kinds) - 1]
        x = root[0] * (a + a.dag())
        terms = [root[0] * z[0], z[0] * z[len(self.kinds) - 1], a.dag() * b + b.dag() * a]
        terms += [] if self.keeps_excitations else [x, a * b + b.dag() * a.dag()]
        jumps += [a + 0.5j * b] * (rng.random() < 0.7) + [0.4 * z[0]] * (rng.random() < 0.2)
        if self.ansatz != "coherent" and self.kinds[0][0] == 2 and rng.random() < 0.25:
            terms.append(z[0] * z[0] * z[0] / root[0])
            jumps.append(0.5 * a * pick(rng, a, z[0]) / root[0])
        amounts = rng.normal(size=len(terms)) * (rng.random(len(terms)) < 0.7) * 0.7
        means = [z[0] / root[0], b / root[len(self.kinds) - 1], a.dag() * a / root[0] ** 2]
        return {
            "hamiltonian": sum(amount * term for amount, term in zip(amounts, terms, strict=True)),
            "jumps": jumps or [0.3 * a],
            "driven": root[0] * z[0] if self.keeps_excitations else x,
            "start": start,
            "obs": [*means, a * b / root[0] ** 2],
            "pair": pick(rng, (a.dag(), a), (x / root[0],) * 2, (z[0], z[0]), (b.dag(), a)),
        }

    def factor(self, t: float) -> float:
        return 0.6 * np.cos(2 * np.pi * t / self.times[-1] * (1 if self.call == "cycle" else 1.7))

    @property
    def pulse_times(self) -> list[float]:
        return [0.3 * self.times[-1], self.times[8]] * (self.drive == "pulses")

    def prepared(self, max_seconds: float) -> tuple[Callable[[], Any], float]:
        """Return the call with all its arguments built, and the unit of its values."""
        scale = 1 / self.unit if self.call == "spectrum" else 1.0
        options = {"ansatz": self.ansatz, "tol": self.tol * scale, "max_seconds": max_seconds}
        return self._call(options), scale

    def answer(self) -> np.ndarray:
        """Return the true values, with a row for each operator."""
        if max(count for _, count in self.kinds) < 10:
            return self._by_qutip()
        scale = 1 / self.unit if self.call == "spectrum" else 1.0
        result = self._call({"ansatz": "exact", "tol": 3e-6 * scale, "max_seconds": 25})()
        shown = getattr(result, "cycle", None) or result
        if not np.all(result.converged) and result.largest_error > self.tol * scale / 30:
            raise TimeoutError("There is no answer to compare with.")
        rows = shown.expect.values() if isinstance(shown.expect, dict) else [shown.expect]
        return (
            np.array([np.ravel(row[-1] if self.call == "sweep" else row) for row in rows]) / scale
        )

    def _call(self, options: dict[str, Any]) -> Callable[[], Any]:
        sites = [nk.hilbert.Spin((dim - 1) / 2) for dim, _ in self.kinds]
        space = vmcs.Ensembles([(site, n) for site, (_, n) in zip(sites, self.kinds, strict=True)])
        parts, unit, times = self.parts(space), self.unit, self.times / self.unit
        rates, driven = [unit] * len(parts["jumps"]), unit * parts["driven"]

        def at(t: float) -> Any:
            hamiltonian = unit * parts["hamiltonian"] + self.factor(unit * t) * driven
            return vmcs.Lindbladian(hamiltonian, parts["jumps"], rates)

        model: Any = vmcs.Lindbladian(unit * parts["hamiltonian"], parts["jumps"], rates)
        if self.drive in ("coefficient", "function"):
            model = (
                at
                if self.drive == "function"
                else [model, (driven, lambda t: self.factor(unit * t))]
            )
        obs, start, pair = dict(enumerate(parts["obs"])), parts["start"], parts["pair"]
        options = options | {"show_progress": False}
        pulses = [(t / unit, 0.4 * parts["driven"]) for t in self.pulse_times]

        def in_two_calls() -> Any:
            first = vmcs.solve(model, start, times[:7], obs, pulses=pulses[:1], **options)
            state = pickle.loads(pickle.dumps(first.state))
            later = vmcs.solve(model, state, times[6:], obs, pulses=pulses[1:], **options)
            for name in ("expect", "error"):
                early, own = getattr(first, name), getattr(later, name)
                own |= {key: np.append(early[key][:6], own[key]) for key in own}
            later.converged &= first.converged
            return later

        started = options | {"initial_state": start}
        calls = {
            "solve": lambda: vmcs.solve(model, start, times, obs, pulses=pulses, **options),
            "solve in two calls": in_two_calls,
            "sweep": lambda: vmcs.sweep(
                lambda _: model, [0, 1], obs, times=times, pulses=pulses, **started
            ),
            "steadystate": lambda: vmcs.steadystate(model, obs, **started),
            "cycle": lambda: vmcs.steadystate(model, obs, period=times[-1], times=times, **started),
            "correlation": lambda: vmcs.correlation(model, times, *pair, **options),
            "correlation from a start": lambda: vmcs.correlation(model, times, *pair, **started),
            "spectrum": lambda: vmcs.spectrum(model, _OMEGAS * unit, *pair, **started),
        }
        return calls[self.call]

    def _by_qutip(self) -> np.ndarray:
        space = ListedSites(*map(list, zip(*self.kinds, strict=True)))
        parts, times = self.parts(space), self.times
        free = qutip.liouvillian(parts["hamiltonian"], parts["jumps"]).to("csr")
        push = qutip.liouvillian(parts["driven"]).to("csr")
        is_driven = self.drive in ("coefficient", "function")
        generator = qutip.QobjEvo([free, [push, lambda t: self.factor(t)]] if is_driven else free)
        options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6, "normalize_output": False}
        solver, (a, b) = qutip.MESolver(generator, options=options), parts["pair"]
        rho = space.product(parts["start"])
        if self.call == "cycle":
            before = 2 * rho
            while (rho - before).norm() > 1e-9:
                before, rho = rho, solver.run(rho, [0, 20 * times[-1]]).final_state
        elif self.call in _AT_REST:
            rho = qutip.steadystate(free)
        if self.call == "steadystate":
            return np.array([[qutip.expect(o, rho)] for o in parts["obs"]])
        if self.call == "spectrum":
            kicked = qutip.operator_to_vector(b * rho - qutip.expect(b, rho) * rho).full().ravel()
            matrix, one = free.data_as("csr_matrix"), sparse.eye_array(len(kicked))
            solved = [spsolve(sparse.csc_array(1j * w * one - matrix), kicked) for w in _OMEGAS]
            return 2 * (np.array(solved) @ a.full().ravel()).real[None]
        rho, found = (b * rho, {}) if "correlation" in self.call else (rho, {})
        for before, now in pairwise([0, *np.union1d(times, self.pulse_times)]):
            rho = solver.run(rho, [before, now]).final_state if now > before else rho
            if now in self.pulse_times:
                turn = (-0.4j * parts["driven"]).expm()
                rho = turn * rho * turn.dag()
            found[now] = [
                (o * rho).tr() for o in ([a] if "correlation" in self.call else parts["obs"])
            ]
        return np.transpose([found[t] for t in times])


def draw(seed: int) -> AlikeCase:
    """Return the case of a seed."""
    rng = np.random.default_rng(seed)
    call, keeps_excitations = pick(rng, *_IN_TIME, *_AT_REST), bool(rng.random() < 0.5)
    has_local_jumps = call in _AT_REST or bool(rng.random() < 0.5)
    kinds, names = pick(rng, *_FEW), ["exact", "exact", "auto", "cumulants"]
    if rng.random() < 0.5:
        keeps_excitations |= call in ("cycle", "correlation", "spectrum")
        most = (
            40 if has_local_jumps and not keeps_excitations else 100 + 200 * (call == "steadystate")
        )
        kinds, names = [(2, int(rng.integers(30, most)))], ["cumulants"] * 2
    is_in_reach = call in _IN_TIME[:4] and sum(dim**2 - 1 for dim, _ in kinds) <= 6
    drive = "coefficient" if call == "cycle" else ""
    if call in _IN_TIME:
        # A function that returns a whole model is read at each evaluation, and so is slow.
        drives = ["coefficient", "function" if kinds in _FEW else "coefficient"]
        drive = pick(rng, "", "", *drives, *["pulses"] * (call in _IN_TIME[:4]))
    return AlikeCase(
        seed, kinds, call, pick(rng, *names, *["coherent"] * is_in_reach), has_local_jumps,
        keeps_excitations, drive, np.linspace(0, 10 ** rng.uniform(0, 0.7), 13),
        pick(rng, 1.0, 1.0, 1.0, 2 * np.pi * 10 ** rng.uniform(5, 9)), pick(rng, 1e-3, 3e-3, 1e-2),
    )  # fmt: skip
