"""Models of sites that are alike, and their answers from closed forms, rate equations and QuTiP."""

from dataclasses import dataclass
from typing import Any

import netket as nk
import numpy as np
import qutip
from qutip.piqs import piqs
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

import netket_vmcs as vmcs

SPIN = nk.hilbert.Spin(1 / 2)


@dataclass
class ListedSites:
    """The same interface as `vmcs.Ensembles`, with QuTiP's operators on every site."""

    dims: list[int]
    counts: list[int]

    def each(self, operator: Any, kind: int = 0) -> list[qutip.Qobj]:
        dims, first = np.repeat(self.dims, self.counts).tolist(), sum(self.counts[:kind])
        own = qutip.Qobj(operator).to("csr")
        return [qutip.expand_operator(own, dims, first + i) for i in range(self.counts[kind])]

    def sum(self, operator: Any, kind: int = 0) -> qutip.Qobj:
        return sum(self.each(operator, kind))

    def product(self, matrices: list[Any]) -> qutip.Qobj:
        pairs = zip(matrices, self.counts, strict=True)
        return qutip.tensor([qutip.Qobj(matrix) for matrix, count in pairs for _ in range(count)])


def atoms(n: int) -> tuple[vmcs.Ensembles, Any, Any]:
    """Return a space of `n` spins 1/2, and its Σσ⁻ and Σσz."""
    space = vmcs.Ensembles([(SPIN, n)])
    return space, space.sum(qutip.sigmam()), space.sum(qutip.sigmaz())


def laser(n: int, pump: float = 0.5, detuning: float = 0.0) -> tuple[Any, dict[str, Any], Any]:
    """Return the superradiant laser, ⟨σz⟩ and ⟨σ⁺σ⁻⟩ of two atoms, and Σσ⁻."""
    space, lowering, z = atoms(n)
    jumps = [lowering / n**0.5, *space.each(pump**0.5 * qutip.sigmap())]
    pair = (lowering.dag() * lowering - (n + z) / 2) / (n * (n - 1))
    return vmcs.Lindbladian(detuning / 2 * z, jumps), {"z": z / n, "pair": pair}, lowering


def laser_on_a_lattice(n: int, pump: float = 0.5) -> tuple[Any, dict[str, Any], Any]:
    """Return the same with NetKet's operators."""
    hilbert, spin = nk.hilbert.Spin(1 / 2, n), nk.operator.spin
    lowering = sum(spin.sigmam(hilbert, i) for i in range(n))
    jumps = [lowering / n**0.5, *(pump**0.5 * spin.sigmap(hilbert, i) for i in range(n))]
    obs = {"z": spin.sigmaz(hilbert, 0), "pair": spin.sigmap(hilbert, 0) @ spin.sigmam(hilbert, 1)}
    return vmcs.Lindbladian(None, jumps), obs, lowering


def laser_by_rates(n: int, pump: float = 0.5) -> dict[str, float]:
    """Solve the rate equations of the Dicke states (Shammah et al., Phys. Rev. A 98, 063815)."""
    spins = np.arange(n % 2, n + 1, 2)
    j = np.repeat(spins / 2, spins + 1)
    m = np.concatenate([np.arange(own + 1) - own / 2 for own in spins])
    keys, half, safe = (2 * j * (n + 3) + j + m).round().astype(int), n / 2, np.maximum(j, 0.1)
    moves = {
        (0, -1): (j + m) * (j - m + 1) / n,
        (0, 1): pump * (half + 1) * (j - m) * (j + m + 1) / (2 * safe * (j + 1)),
        (-1, 1): pump * (half + j + 1) * (j - m) * (j - m - 1) / (2 * safe * (2 * j + 1)),
        (1, 1): pump * (half - j) * (j + m + 1) * (j + m + 2) / (2 * (j + 1) * (2 * j + 1)),
    }
    matrix = sparse.diags_array(-sum(moves.values())).tocsr()
    for (dj, dm), rates in moves.items():
        old = np.flatnonzero(rates > 0)
        new = keys.searchsorted(keys[old] + 2 * dj * (n + 3) + dj + dm)
        matrix += sparse.csr_array((rates[old], (new, old)), matrix.shape)
    source = np.eye(1, len(j), len(j) - 1)[0]
    populations = spsolve(sparse.csc_array(1e-10 * sparse.eye_array(len(j)) - matrix), source)
    populations /= populations.sum()
    pair = populations @ (j * (j + 1) - m**2 - half) / (n * (n - 1))
    return {"z": populations @ m / half, "pair": pair}


def laser_by_piqs(n: int, pump: float = 0.5) -> tuple[qutip.Qobj, qutip.Qobj, qutip.Qobj]:
    """Return the laser's Liouvillian in QuTiP's Dicke basis, its Σσ⁻ and its Σσz."""
    liouvillian = piqs.Dicke(n, collective_emission=1 / n, pumping=pump).liouvillian()
    return liouvillian, piqs.jspin(n, "-"), 2 * piqs.jspin(n, "z")


def spectrum_by_piqs(n: int, omegas: np.ndarray, pump: float = 0.5) -> np.ndarray:
    """Return the spectrum of Σσ⁻/N from that Liouvillian, one of its blocks at a time."""
    liouvillian, lowering, _ = laser_by_piqs(n, pump)
    matrix, down = liouvillian.to("csr").data_as("csr_matrix"), lowering.full() / n
    blocks = connected_components(abs(matrix), directed=False)[1]

    def resolvent(shift: complex, source: np.ndarray) -> np.ndarray:
        flat, found = source.ravel("F"), np.zeros(source.size, complex)
        own = np.flatnonzero(blocks == blocks[np.abs(flat).argmax()])
        shifted = shift * sparse.eye_array(len(own)) - matrix[own][:, own]
        found[own] = spsolve(sparse.csc_array(shifted), flat[own])
        return found.reshape(source.shape, order="F")

    rho = resolvent(1e-11, piqs.excited(n).full())
    kicked = down @ rho / rho.trace()
    return np.array([2 * np.vdot(down, resolvent(1j * omega, kicked)).real for omega in omegas])


def time_crystal_by_qutip(n: int, times: np.ndarray, drive: float = 1.5) -> dict[str, np.ndarray]:
    """Follow `time_crystal` from all up in the one block of the Dicke basis that it occupies."""
    x, y, z = qutip.jmat(n / 2)
    jump, start = (x - 1j * y) * (2 / n) ** 0.5, qutip.basis(n + 1, 0)
    options = {"e_ops": {"y": 2 * y / n, "z": 2 * z / n}, "options": {"nsteps": 10**6}}
    return qutip.mesolve(drive * x, start, times, [jump], **options).e_data


def time_crystal(n: int, drive: float = 1.5) -> tuple[Any, dict[str, Any], np.ndarray]:
    """Return H = Ω Sx with the jump S⁻/√S, its ⟨σy⟩ and ⟨σz⟩, and ten periods of its mean field."""
    space, lowering, z = atoms(n)
    model = vmcs.Lindbladian(drive / 2 * (lowering + lowering.dag()), [lowering * (2 / n) ** 0.5])
    times = np.linspace(0, 20 * np.pi / (drive**2 - 1) ** 0.5, 101)
    return model, {"y": space.sum(qutip.sigmay()) / n, "z": z / n}, times


def burst_by_rates(n: int, times: np.ndarray) -> np.ndarray:
    """Return ⟨σz⟩ of `n` inverted atoms under the jump Σσ⁻/√N, from the Dicke ladder."""
    lost = np.arange(n + 1)
    rates = (lost + 1) * (n - lost) / n
    matrix = sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1], format="csc")
    options = {"method": "BDF", "jac": matrix, "t_eval": times, "rtol": 1e-7, "atol": 1e-11}
    found = solve_ivp(lambda t, p: matrix @ p, times[[0, -1]], np.eye(1, n + 1)[0], **options)
    return (1 - 2 * lost / n) @ found.y


def twisting(n: int, dephasing: float) -> tuple[Any, dict[str, Any], np.ndarray, np.ndarray]:
    """Return H = Jz²/N^(2/3) with local dephasing, its ξ², some times, and the closed form.

    A coherence decays at the rate `dephasing`. The start is along +x.
    """
    space, _, z = atoms(n)
    chi, times = n ** (-2 / 3), np.linspace(0, 1.6, 33)
    jumps = space.each((dephasing / 2) ** 0.5 * qutip.sigmaz())
    model = vmcs.Lindbladian(chi / 4 * z * z, jumps)
    angle, decay = chi * times, np.exp(-dephasing * times)

    def cosine_power(x: np.ndarray, power: int) -> np.ndarray:
        return np.exp(power * np.log1p(-2 * np.sin(x / 2) ** 2))

    yy = (n - 1) * decay**2 * (1 - cosine_power(2 * angle, n - 2)) / 2
    yz = (n - 1) * decay * np.sin(angle) * cosine_power(angle, n - 2)
    least = 1 - yz**2 / np.maximum(yy / 2 + np.hypot(yy / 2, yz), 1e-300)
    exact = least / (decay * cosine_power(angle, n - 1)) ** 2
    return model, {"ξ²": vmcs.quantities.squeezing(space)}, times, exact


def cavity(space: Any, n: int, drive: float) -> tuple[Any, list[Any], dict[str, Any]]:
    """Return H, the jumps and observables of two kinds of `n` atoms in a cavity of 8 levels."""
    a = space.sum(qutip.destroy(8), 2)
    hamiltonian, jumps, obs = 0.3 * a.dag() * a + drive * (a + a.dag()), [a], {"a": a}
    for kind, (detuning, coupling, decay) in enumerate(_ATOMS_IN_THE_CAVITY):
        lowering, z = (space.sum(own, kind) for own in (qutip.sigmam(), qutip.sigmaz()))
        exchange = a.dag() * lowering + lowering.dag() * a
        hamiltonian += detuning / 2 * z + coupling / n**0.5 * exchange
        jumps += space.each(decay**0.5 * qutip.sigmam(), kind)
        obs[f"dipole {kind}"] = lowering / n**0.5
    return hamiltonian, jumps, obs


def cavity_space(n: int) -> vmcs.Ensembles:
    return vmcs.Ensembles([(SPIN, n), (SPIN, n), (nk.hilbert.Fock(7), 1)])


def cavity_by_linear_response(drive: float) -> dict[str, complex]:
    """Return the observables of `cavity` if the atoms are oscillators, as for N → ∞."""
    responses = [g / (detuning - 0.5j * decay) for detuning, g, decay in _ATOMS_IN_THE_CAVITY]
    shift = sum(g * own for (_, g, _), own in zip(_ATOMS_IN_THE_CAVITY, responses, strict=True))
    a = -drive / (0.3 - 0.5j - shift)
    return {"a": a} | {f"dipole {kind}": -own * a for kind, own in enumerate(responses)}


_ATOMS_IN_THE_CAVITY = [(0.8, 0.7, 0.6), (-1.1, 0.5, 0.9)]
"""The detuning, the collective coupling and the rate of decay of each kind."""
