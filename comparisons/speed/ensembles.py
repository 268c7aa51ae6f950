"""Sites that are alike, from 2 to a million: their errors and times, also beside QuTiP's PIQS.

Y is the time of `qutip.mesolve` on the 3×3 benchmark. "auto" chooses the ansatz unless it is named.
A time includes building the model.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from qutip.piqs import piqs

import netket_vmcs as vmcs
from comparisons import ensembles
from comparisons.common import Study, largest_error, table
from comparisons.speed.cumulants import unit

QUIET: dict[str, Any] = {"show_progress": False}


def judged(call: Callable[[], vmcs.Result], answer: Callable[[], Any] | None) -> dict[str, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = call()
    found = {"seconds": time.perf_counter() - began, "used": result.ansatz}
    found |= {"converged": result.converged, "estimate": result.largest_error}
    values = result.expect if isinstance(result.expect, dict) else {"": result.expect}
    return found | {"error": answer and largest_error(values, answer()), "values": _real(values)}


def _real(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.real(own) for name, own in values.items()}


def laser(n: int, on_a_lattice: bool) -> dict[str, Any]:
    """The steady laser, against the Dicke basis or else the limit of large N."""
    build = ensembles.laser_on_a_lattice if on_a_lattice else ensembles.laser
    is_small = n <= 1000
    return judged(
        lambda: vmcs.steadystate(*build(n)[:2], tol=1e-4 if is_small else 1e-3, **QUIET),
        lambda: ensembles.laser_by_rates(n) if is_small else {"z": 0.5, "pair": 0.125},
    )


def spectrum(n: int, ansatz: str) -> dict[str, Any]:
    """The spectrum of Σσ⁻ over N³, whose peak is about 0.3, and the line's width times N."""
    omegas = np.linspace(0, 8, 33) / n

    def call() -> vmcs.Result:
        model, _, lowering = ensembles.laser(n)
        light = lowering / n**1.5
        return vmcs.spectrum(model, omegas, light.dag(), light, ansatz=ansatz, **QUIET)

    found = judged(
        call, (lambda: {"": ensembles.spectrum_by_piqs(n, omegas) / n}) if n <= 50 else None
    )
    # The inverse of a Lorentzian is linear in ω², and doubles at half the full width.
    peak, beside = found["values"][""][[0, 3]]

    def width(shift: float) -> float:
        return 2 * n * omegas[3] / ((peak + shift) / (beside - shift) - 1) ** 0.5

    return found | {
        "peak": peak,
        "width": width(0),
        "its error": width(-found["estimate"]) - width(0),
    }


def time_crystal(n: int, ansatz: str, periods: int = 10) -> dict[str, Any]:
    model, obs, times = ensembles.time_crystal(n)
    times = times[: 10 * periods + 1]

    def answer() -> Any:
        if n <= 200:
            return ensembles.time_crystal_by_qutip(n, times)
        return vmcs.solve(model, [0, 0, 1], times, obs, 1e-5, ansatz="cumulants", **QUIET).expect

    return judged(
        lambda: vmcs.solve(model, [0, 0, 1], times, obs, ansatz=ansatz, **QUIET),
        answer if n <= 200 or n >= 10**6 else None,
    )


def burst(n: int) -> dict[str, Any]:
    _, lowering, z = ensembles.atoms(n)
    model, times = vmcs.Lindbladian(None, [lowering / n**0.5]), np.linspace(0, 2 * np.log(n), 81)
    return judged(
        lambda: vmcs.solve(model, [0, 0, 1], times, {"z": z / n}, 1e-2, **QUIET),
        lambda: {"z": ensembles.burst_by_rates(n, times)},
    )


def twisting(n: int) -> dict[str, Any]:
    """One-axis twisting, with `tol` at 1 % of N^(−2/3). `least` is the relative error of min ξ²."""
    model, obs, times, exact = ensembles.twisting(n, dephasing=0.2 / n ** (2 / 3))
    tol = 0.01 / n ** (2 / 3)
    found = judged(
        lambda: vmcs.solve(model, [1, 0, 0], times, obs, tol, **QUIET), lambda: {"ξ²": exact}
    )
    return found | {"least": abs(found["values"]["ξ²"].min() / exact.min() - 1)}


def cavity(n: int) -> dict[str, Any]:
    """Two kinds of `n` atoms in a cavity, against QuTiP or else linear response."""

    def call() -> vmcs.Result:
        hamiltonian, jumps, obs = ensembles.cavity(ensembles.cavity_space(n), n, 0.3)
        return vmcs.steadystate(vmcs.Lindbladian(hamiltonian, jumps), obs, **QUIET)

    def by_qutip() -> Any:
        space = ensembles.ListedSites([2, 2, 8], [n, n, 1])
        hamiltonian, jumps, obs = ensembles.cavity(space, n, 0.3)
        start = space.product([qutip.basis(2, 1), qutip.basis(2, 1), qutip.basis(8, 0)])
        found = qutip.mesolve(
            hamiltonian, start, [0, 80], jumps, e_ops=obs, options={"nsteps": 10**5}
        )
        return {name: values[-1] for name, values in found.e_data.items()}

    return judged(call, by_qutip if n <= 2 else lambda: ensembles.cavity_by_linear_response(0.3))


def beside_piqs(n: int) -> dict[str, Any]:
    """The laser from all up to t = 10. PIQS has tolerances that suit an error of 1e-3."""
    times, began = np.linspace(0, 10, 21), time.perf_counter()
    liouvillian, _, z = ensembles.laser_by_piqs(n)
    options = {"e_ops": [z / n], "options": {"atol": 1e-7, "rtol": 1e-4, "nsteps": 10**6}}
    theirs = qutip.mesolve(liouvillian, piqs.excited(n), times, **options).expect[0]
    seconds = time.perf_counter() - began

    def call() -> vmcs.Result:
        model, obs, _ = ensembles.laser(n)
        return vmcs.solve(model, [0, 0, 1], times, {"z": obs["z"]}, **QUIET)

    return judged(call, lambda: {"z": theirs}) | {"PIQS": seconds}


if __name__ == "__main__":
    study = Study("ensembles", __doc__)
    Y = study.point(unit, side=2 if study.quick else 3).get("seconds", np.nan)
    large = (10**3, 10**4, 10**5, 10**6)
    cases: list[tuple[Callable[..., Any], dict[str, Any]]] = [
        *((laser, {"n": n, "on_a_lattice": False}) for n in (40, 200, 1000, 10**6)),
        *((laser, {"n": n, "on_a_lattice": True}) for n in (40, 200)),
        *((spectrum, {"n": n, "ansatz": "auto"}) for n in (40, 1000, 10**5)),
        *((time_crystal, {"n": n, "ansatz": "coherent"}) for n in (100, 200, *large)),
        *((time_crystal, {"n": n, "ansatz": "auto"}) for n in (100, 1000)),
        (burst, {"n": 10**4}),
        *((twisting, {"n": n}) for n in (100, *large[:3])),
        *((cavity, {"n": n}) for n in (2, 10**4)),
        *((beside_piqs, {"n": n}) for n in (10, 20, 50)),
    ]
    if study.quick:
        cases = [(laser, {"n": 14, "on_a_lattice": True}), (spectrum, {"n": 4, "ansatz": "exact"})]
        cases += [(time_crystal, {"n": 4, "ansatz": "exact", "periods": 1})]
        cases += [(run, {"n": 4}) for run in (burst, twisting, beside_piqs)] + [(cavity, {"n": 1})]
    keys, rows = ["used", "converged", "estimate", "error", "seconds"], []
    for run, settings in cases:
        if point := study.point(run, **settings):
            more = {
                k: point[k] for k in ("peak", "width", "its error", "least", "PIQS") if k in point
            }
            name = f"{run.__name__} {' '.join(map(str, settings.values()))}"
            rows.append([name, *map(point.get, keys), point["seconds"] / Y, more])
    table(["case", *keys, "in Y", "more"], rows)
