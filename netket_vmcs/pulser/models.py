"""Translate a Pulser sequence into models: one without noise, and one for each shot.

Pulser itself samples the waveforms and draws the noise, so those follow its conventions. A site's
levels are in the order of Pulser's eigenstates, and the unit of time is a microsecond.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
import pulser
from pulser._hamiltonian_data import HamiltonianData
from pulser._hamiltonian_data.hamiltonian_data import has_shot_to_shot_except_spam
from pulser.backend import EmulationConfig
from scipy import sparse

from netket_vmcs.operators.algebra.strings import Sites, Strings, dimension
from netket_vmcs.operators.algebra.terms import Terms, combine, lindblad_terms
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.tabulated import tabulated

_TRANSITIONS = {"ground-rydberg": ("gr", "rr"), "digital": ("hg", "gg"), "XY": ("ud", "dd")}
"""For each basis, the operators A and P of its drive H = ½ Ω exp(−iφ) A + h.c. − δ P."""
_NANOSECOND = 1e-3
_LARGEST_KET = 2**40
"""An initial state with several amplitudes is written as a sparse ket with up to so many rows."""


class Experiment:
    """A sequence, with the noise and the initial state of a configuration.

    Attributes:
        levels: The name of each level of a site.
        duration: The length of the sequence, in nanoseconds.
        noise: The noise model that applies.
    """

    def __init__(self, sequence: pulser.Sequence, config: EmulationConfig) -> None:
        device_noise = sequence.device.noise_model if config.prefer_device_noise_model else None
        self.noise = device_noise or config.noise_model
        samples = HamiltonianData.from_sequence(
            sequence, with_modulation=config.with_modulation
        ).samples
        self.duration = samples.max_duration
        # Pulser's own emulator ends each waveform with one more sample, at the end of the sequence.
        samples = samples.extend_duration(self.duration + 1)
        self._clean = HamiltonianData(
            samples, sequence.register, sequence.device, pulser.NoiseModel(), 1
        )
        with _Seeded(0):
            self._data = HamiltonianData(samples, sequence.register, sequence.device, self.noise, 1)
        self._basis = self._data.basis_data
        self.levels: list[str] = list(self._basis.eigenbasis)
        self.n_atoms = len(sequence.register.qubits)
        self.hilbert = nk.hilbert.Spin((len(self.levels) - 1) / 2, self.n_atoms)
        self._config = config
        self._given_interactions = self._checked_interactions()
        self._dissipator = self._unit_terms(None, *self._jumps())
        self._drives = {basis: self._drive_terms(basis) for basis in samples.used_bases}
        self._pair_terms = self._interaction_terms()

    @property
    def is_random(self) -> bool:
        """Whether the model differs from shot to shot."""
        return has_shot_to_shot_except_spam(self.noise) or self.noise.state_prep_error > 0

    def matrix(self, name: str) -> np.ndarray:
        """Return |a⟩⟨b| on one site, for the `name` "ab"."""
        if not set(name) <= set(self.levels):
            raise ValueError(f"The atoms have the states {self.levels}, and none of {name!r}.")
        ket, bra = (np.eye(len(self.levels))[self.levels.index(state)] for state in name)
        return np.outer(ket, bra)

    def draw(self, rng: np.random.Generator) -> Model:
        """Return the model of one shot."""
        with _Seeded(int(rng.integers(2**32))):
            ((trajectory, _),) = self._data._create_noise_trajectories(1)
        return self._model(self._data, trajectory, self._dissipator)[0]

    def without_noise(self) -> tuple[Model, np.ndarray]:
        """Return the model that Pulser's energies refer to, and the constant in each piece's H."""
        return self._model(self._clean, self._clean.noise_trajectories[0].trajectory, {})

    def initial_state(self) -> Any:
        """Return the configuration's initial state, or else all atoms in "g", or in "u" for XY."""
        state: Any = self._config.initial_state
        first = "u" if self._basis.interaction_type == "XY" else "g"
        amplitudes = {first * self.n_atoms: 1.0} if state is None else state._amplitudes
        if state is not None and self.noise.state_prep_error:
            raise NotImplementedError(
                "`state_prep_error` is defined only for atoms that start in the ground state. "
                "Leave out either it or `initial_state`."
            )
        if amplitudes is None:
            if list(state.eigenstates) != self.levels or not hasattr(state, "to_qobj"):
                raise NotImplementedError(
                    f"This `initial_state` cannot be read. Build it from the states {self.levels}, "
                    "with `from_state_amplitudes`."
                )
            return state.to_qobj()
        if any(len(word) != self.n_atoms or set(word) - set(self.levels) for word in amplitudes):
            raise ValueError(
                f"`initial_state` must name one of the states {self.levels} for each of the "
                f"{self.n_atoms} atoms."
            )
        words = np.array([[*map(self.levels.index, word)] for word in amplitudes])
        if len(words) == 1:
            return [np.eye(len(self.levels))[:, [level]] for level in words[0]]
        if (size := dimension(self.hilbert.shape)) > _LARGEST_KET:
            raise NotImplementedError(
                f"An `initial_state` of {self.n_atoms} atoms can have only one amplitude. Prepare "
                "the superposition with pulses."
            )
        values = np.array([*amplitudes.values()], complex)
        places = np.ravel_multi_index(tuple(words.T), self.hilbert.shape), np.zeros(len(words), int)
        return sparse.coo_array((values / np.linalg.norm(values), places), (size, 1))

    def _model(
        self, data: HamiltonianData, trajectory: Any, dissipator: Terms
    ) -> tuple[Model, np.ndarray]:
        samples = data._sample_with_trajectory(trajectory)
        atoms = list(data.register.qubits)
        constant = [*_on_each(dissipator, range(len(atoms))).items()]
        driven: list[tuple[Terms, np.ndarray]] = []
        for address, by_basis in samples.to_nested_dict().items():
            for basis in by_basis.keys() & self._drives.keys():
                if address == "Global":
                    targets = [([*range(len(atoms))], by_basis[basis])]
                else:
                    targets = [([atoms.index(atom)], own) for atom, own in by_basis[basis].items()]
                for sites, own in targets:
                    rabi = own["amp"] * np.exp(-1j * own["phase"])
                    waves = (rabi.real, rabi.imag, own["det"])
                    for unit, wave in zip(self._drives[basis], waves, strict=True):
                        driven.append((_on_each(unit, sites), wave))
        # In XY mode, the mask also keeps its atoms from interacting until the first pulse ends.
        mask = samples._slm_mask
        is_xy = self._basis.interaction_type == "XY"
        masked = {atoms.index(atom) for atom in mask.targets} if is_xy and mask.end else set()
        delayed: list[tuple[Sites, np.ndarray]] = []
        for pair, parts in self._interactions(trajectory):
            (delayed if masked.intersection(pair) else constant).extend(parts)
        steps = np.arange(self.duration + 1)
        # Pulser's own emulator switches them on with the sample after that.
        driven.append((combine(delayed), 1.0 * (steps > mask.end)))
        model = tabulated(self.hilbert, combine(constant), driven, _NANOSECOND * steps)
        return model, np.array([piece.pop((), 0.0) for piece in model.pieces])

    def _interactions(self, trajectory: Any) -> Iterator[tuple[Sites, list[Any]]]:
        """Yield each pair of atoms that interact, with the parts of their terms."""
        strengths = self._given_interactions
        if strengths is None:
            strengths = trajectory.interaction_matrix.as_array(detach=True)
        present = [site for site, bad in enumerate(trajectory.bad_atoms.values()) if not bad]
        for pair in combinations(present, 2):
            # A given matrix for XY may lack the second interaction.
            for unit, strength in zip(self._pair_terms, strengths[:, *pair], strict=False):
                if strength:
                    yield pair, _placed(unit, pair, strength)

    def _checked_interactions(self) -> np.ndarray | None:
        if self._config.interaction_matrix is None:
            return None
        matrices = self._config.interaction_matrix.as_array(detach=True)
        most = 1 + (self._basis.interaction_type == "XY")
        if matrices.shape[-1] != self.n_atoms or len(matrices) > most:
            raise ValueError(
                f"`interaction_matrix` must be up to {most} matrices for {self.n_atoms} atoms, and "
                f"has the shape {matrices.shape}."
            )
        if "register" in self.noise.noise_types:
            raise NotImplementedError(
                "Noise in the atoms' positions cannot act on a given `interaction_matrix`. Leave "
                "one of them out."
            )
        return matrices

    def _interaction_terms(self) -> list[Terms]:
        """Return the terms on the sites (0, 1) that each of Pulser's matrices multiplies."""

        def on_pair(first: str, second: str) -> np.ndarray:
            return np.kron(self.matrix(first), self.matrix(second))

        if self._basis.interaction_type == "XY":
            hamiltonians = [on_pair("ud", "du") + on_pair("du", "ud"), on_pair("uu", "uu")]
        else:
            hamiltonians = [on_pair("rr", "rr")] if "r" in self.levels else []
        return [*map(self._unit_terms, hamiltonians)]

    def _drive_terms(self, basis: str) -> list[Terms]:
        """Return the terms on the site 0 that Re Ω e^(−iφ), Im Ω e^(−iφ) and δ multiply."""
        lowering, projector = map(self.matrix, _TRANSITIONS[basis])
        hamiltonians = (lowering + lowering.T) / 2, 1j * (lowering - lowering.T) / 2, -projector
        return [*map(self._unit_terms, hamiltonians)]

    def _jumps(self) -> Iterator[np.ndarray]:
        """Yield the jump operators of one atom."""
        data: Any = self._data.lindblad_data
        for factor, operator in data.local_collapse_ops:
            if isinstance(operator, str):
                parts = data.depolarizing_pauli_2ds.get(operator, [(1, operator)])
                operator = sum(x * self.matrix(name.removeprefix("sigma_")) for x, name in parts)
            yield factor * np.asarray(operator)

    def _unit_terms(self, hamiltonian: np.ndarray | None, *jumps: np.ndarray) -> Terms:
        """Return the terms of matrices that act on the site 0, or on the sites 0 and 1.

        A Liouvillian lacks the constant of its Hamiltonian, so that is added as a term on no site.
        """
        dims = (len(self.levels),) * 2

        def read(matrix: np.ndarray) -> Strings:
            return Strings.from_matrix(matrix, range(1 + (len(matrix) > dims[0])), dims)

        if hamiltonian is None:
            return lindblad_terms(None, [*map(read, jumps)])
        return lindblad_terms(read(hamiltonian)) | {(): hamiltonian.diagonal().real.mean()}


class _Seeded:
    """Seeds NumPy's global generator, from which Pulser draws, and restores it afterwards."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def __enter__(self) -> None:
        self._saved = np.random.get_state()
        np.random.seed(self._seed)

    def __exit__(self, *_: object) -> None:
        np.random.set_state(self._saved)


def _on_each(unit: Terms, sites: Sequence[int]) -> Terms:
    """Return the sum of terms on the site 0, moved to each of `sites`."""
    return {(site,): unit[0,] for site in sites if (0,) in unit} | {
        (): len(sites) * unit.get((), np.zeros(()))
    }


def _placed(unit: Terms, sites: Sequence[int], factor: float = 1.0) -> list[Any]:
    """Move terms from the first sites to these `sites`, and multiply them by `factor`."""
    return [(tuple(sites[leg] for leg in legs), factor * tensor) for legs, tensor in unit.items()]
