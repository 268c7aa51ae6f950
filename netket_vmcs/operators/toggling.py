"""The toggling frame, in which rotations of single sites need not be simulated.

A rotation that is taken into the frame leaves its pause empty, and acts on the later terms and
observables instead. That is exact for every method. It is done where it makes no term denser: for
rotations at the very start and at the very end, and for those that only change signs, such as the
π pulses of an echo.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy.linalg import expm

from .algebra.basis import site_rotations
from .algebra.terms import Terms, for_each_term, hamiltonian_of
from .frames import Frame
from .pulses import Pulse, PulsedModel, with_pauses

_ROUNDING = 1e-12
_MOST_PIECES = 32
"""The frame is not used if the model would have more pieces than this in it."""


@dataclass
class ToggledModel(PulsedModel):
    """The pieces of the model `untoggled`, each split into parts that change their sign together.

    Attributes:
        sources: The piece of `untoggled` that each part comes from, (K,).
        signs: The sign of each part after each number of pulses, (P + 1, K).
    """

    untoggled: PulsedModel = field(kw_only=True)
    sources: np.ndarray = field(kw_only=True)
    signs: np.ndarray = field(kw_only=True)

    def factors(self, t: float) -> np.ndarray:
        return self.signs[self.pauses.n_done(t)] * self.untoggled.factors(t)[self.sources]


@dataclass(frozen=True)
class TogglingFrame(Frame):
    """A frame that turns only at pulses.

    Attributes:
        turns: The unitaries (P + 1, N, d, d) after each number of pulses.
    """

    model: ToggledModel
    turns: np.ndarray

    def unitaries(self, t: float | np.ndarray) -> np.ndarray:
        return self.turns[self.model.pauses.n_done(t)]

    def samples(self) -> np.ndarray:
        return self.turns


def find_toggling_frame(
    model: PulsedModel, t0: float, t1: float, turns_start: bool
) -> TogglingFrame | None:
    """Return the frame for a run from `t0` to `t1`, or None if it would take no pulse.

    Args:
        turns_start: Whether the frame may differ from the laboratory at `t0`.
    """
    if model.function or not model.has_equal_sites:
        return None
    n_sites, dim = model.hilbert.size, model.hilbert.shape[0]
    distinct = {id(pulse.terms): pulse.terms for pulse in model.pulses}
    known = {key: _as_rotation(terms, n_sites, dim) for key, terms in distinct.items()}
    rotations = [known[id(pulse.terms)] for pulse in model.pulses]
    is_rotation = np.array([rotation is not None for rotation in rotations])
    times = model.pauses.times
    is_first = np.logical_and.accumulate(is_rotation & (times <= t0) & turns_start)
    is_last = np.logical_and.accumulate((is_rotation & (times >= model.clock(t1)))[::-1])[::-1]
    flips = {key: None if own is None else _as_signs(own) for key, own in known.items()}

    turns = [np.tile(np.eye(dim, dtype=complex), (n_sites, 1, 1))]
    signs = [np.ones((n_sites, dim**2))]
    left = []
    for pulse, rotation, at_an_end in zip(model.pulses, rotations, is_first | is_last, strict=True):
        flip = None if at_an_end else flips[id(pulse.terms)]
        is_taken = at_an_end or flip is not None
        left.append(Pulse(pulse.time, {}) if is_taken else pulse)
        turns.append(rotation @ turns[-1] if is_taken else turns[-1])
        signs.append(signs[-1] if flip is None else flip * signs[-1])
    if all(pulse.terms for pulse in left):
        return None
    toggled = _toggled(with_pauses(model.free, left, model.pauses), np.array(signs))
    # The frame coincides with the laboratory once the first rotations have acted on the start.
    first = turns[np.count_nonzero(is_first)]
    return None if toggled is None else TogglingFrame(toggled, np.array(turns) @ first.conj().mT)


def _as_rotation(terms: Terms, n_sites: int, dim: int) -> np.ndarray | None:
    """Return the unitaries (N, d, d) of a pulse, unless it couples sites or is noisy."""
    noise = for_each_term(lambda x: np.abs(x + x.T).max() / np.abs(x).max(), terms)
    if any(len(sites) > 1 or share > _ROUNDING for sites, share in noise):
        return None
    hamiltonians = np.zeros((n_sites, dim, dim), complex)
    for (site,), tensor in terms.items():
        hamiltonians[site] = hamiltonian_of(tensor)
    return expm(-1j * hamiltonians)


def _as_signs(unitaries: np.ndarray) -> np.ndarray | None:
    """Return the sign (N, D) that each basis operator gets, if the `unitaries` do nothing else."""
    matrices = site_rotations(unitaries)
    signs = np.sign(np.einsum("iaa->ia", matrices))
    is_diagonal = np.abs(matrices - signs[..., None] * np.eye(signs.shape[1])).max() < _ROUNDING
    return signs if is_diagonal else None


def _toggled(model: PulsedModel, signs: np.ndarray) -> ToggledModel | None:
    """Give the sites' basis operators the `signs` (P + 1, N, D) after each number of pulses."""
    patterns, pattern_after = np.unique(signs, axis=0, return_inverse=True)
    parts: dict[tuple[int, tuple[float, ...]], Terms] = defaultdict(dict)
    parts[0, (1.0,) * len(patterns)] = {}
    for source, piece in enumerate(model.pieces):
        for sites, tensor in piece.items():
            entries = np.argwhere(tensor)
            legs = zip(sites * 2, entries.T, strict=True)
            own = reduce(np.multiply, (patterns[:, site, letters] for site, letters in legs))
            for entry, column in zip(entries.tolist(), own.T.tolist(), strict=True):
                part = parts[source, tuple(column)].setdefault(sites, np.zeros_like(tensor))
                part[*entry] = tensor[*entry]
    if len(parts) > max(_MOST_PIECES, len(model.pieces)):
        return None
    sources, columns = map(np.array, zip(*parts, strict=True))
    toggled = ToggledModel(
        model.hilbert, [*parts.values()], max_step=model.max_step, bosons=model.bosons,
        clock=model.clock, free=model.free, pulses=model.pulses, pauses=model.pauses,
        amounts=model.amounts, untoggled=model, sources=sources, signs=columns.T[pattern_after],
    )  # fmt: skip
    return toggled.with_coefficients()
