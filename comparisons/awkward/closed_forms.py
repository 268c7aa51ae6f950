"""Answers for lattices of any size: free fermions, and Ising couplings of any range."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from .exact import Linear
from .systems import Operator, System

_LADDERS = {"x": {1: 1, -1: 1}, "y": {1: -1j, -1: 1j}, "z": {0: 1}}
"""Each Pauli matrix in terms of σ⁺ (1), σ⁻ (−1) and σz (0)."""


class FreeFermions(Linear):
    """An open XX chain with fields, dephasing, and loss and gain on its ends, from a diagonal ρ.

    y holds the matrix ⟨c†ᵢ cⱼ⟩ and then Tr ρ. The operators may be sums of z on a site, and of
    "+-" on neighbours. The correlation ⟨z(τ) z(0)⟩ is for a start that is a product.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        n, energy = system.n, np.zeros((system.n,) * 2, complex)
        for amplitude, word, on in system.hamiltonian:
            energy[on[0], on[-1]] += amplitude * (2 if word == "z" else 1)
        rates = _site_rates(system)
        widths = (rates["+"] + rates["-"]) / 2 + 2 * rates["z"]
        drift, one = sparse.csr_matrix(1j * energy.T - np.diag(widths)), sparse.identity(n)
        inner = sparse.kron(drift, one) + sparse.kron(one, drift.conj())
        inner += sparse.diags(np.diag(4 * rates["z"]).ravel())
        gain = np.diag(rates["+"]).reshape(-1, 1)
        self.matrix = sparse.bmat([[inner, gain], [None, np.zeros((1, 1))]], "csr")
        self.first = np.append(np.diag((1 + system.start[:, 2]) / 2), 1).astype(complex)

    def row(self, operator: Operator) -> np.ndarray:
        matrix, constant = np.zeros((self.system.n,) * 2, complex), 0j
        for amplitude, word, on in operator:
            if word:
                matrix[on[0], on[-1]] += amplitude * (2 if word == "z" else 1)
            constant += amplitude * {"": 1, "z": -1}.get(word, 0)
        return np.append(matrix, constant)

    def times_state(self, operator: Operator, y: np.ndarray) -> np.ndarray:
        ((amplitude, _, (site,)),) = operator
        own = site * (self.system.n + 1)
        kicked = (2 * y[own] - 1) * y
        kicked[own] = y[own]
        return amplitude * kicked


class Ising:
    """H holds only σz and σz σz, and each jump is σ⁻, σ⁺ or σz on one site.

    The σz then flip independently of each other. A product of σ± gathers a phase from each other
    spin, and so its expectation value is a product over the sites.
    """

    def __init__(self, system: System) -> None:
        self._start, self._rates = system.start, _site_rates(system)
        self._couplings, self._fields = np.zeros((system.n,) * 2), np.zeros(system.n)
        for amplitude, word, on in system.hamiltonian:
            if word == "z":
                self._fields[on] += amplitude.real
            else:
                self._couplings[on, on[::-1]] += amplitude.real

    def dynamics(self, operators: list[Operator], times: np.ndarray) -> np.ndarray:
        return np.array([sum(self._string(*term, times) for term in each) for each in operators])

    def _string(self, amplitude: complex, word: str, on: tuple, times: np.ndarray) -> np.ndarray:
        total = np.zeros(len(times), complex)
        for choice in product(*(_LADDERS[letter].items() for letter in word)):
            ladders = {site: sign for site, (sign, _) in zip(on, choice, strict=True)}
            total += np.prod([factor for _, factor in choice]) * self._ladders(ladders, times)
        return amplitude * total

    def _ladders(self, ladders: dict[int, int], times: np.ndarray) -> np.ndarray:
        signs = np.array([ladders.get(site, 0) for site in range(len(self._start))])
        value, up, down = np.ones(len(times), complex), self._rates["+"], self._rates["-"]
        for k, ((x, y, z), phase) in enumerate(
            zip(self._start, 2j * self._couplings @ signs, strict=True)
        ):
            if signs[k]:
                rate = (
                    2j * signs[k] * self._fields[k]
                    - (up[k] + down[k]) / 2
                    - 2 * self._rates["z"][k]
                )
                value *= (x + 1j * signs[k] * y) / 2 * np.exp(rate * times)
            else:
                flips = np.array([[phase - down[k], up[k]], [down[k], -phase - up[k]]])
                weights = expm(flips * times[:, None, None]) @ [(1 + z) / 2, (1 - z) / 2]
                value *= weights @ [1, -1 if k in ladders else 1]
        return value


def _site_rates(system: System) -> dict[str, np.ndarray]:
    rates = {word: np.zeros(system.n) for word in "+-z"}
    for ((amplitude, word, on),) in system.jumps:
        rates[word][on] += abs(amplitude) ** 2
    return rates
