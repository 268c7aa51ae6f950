"""Choose the terms to follow from each string, where sites are coupled to very many others.

A term of strength J links a string P to others in proportion to J and to P's size or sensitivity.
The largest of those products are followed, as many as a lattice with near couplings would have.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import bisect

from netket_vmcs.methods.cumulants.strings.sets import StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING

from .table import Table

_DECADES = 40
"""The threshold for following a term is sought between 10 to the powers of ± this."""


class Reach(NamedTuple):
    """A rule that follows a term from a string if `strengths[term]` ≥ `faintest[string]`.

    Attributes:
        share: The estimated share of the dropped strings' squared effects that is then found.
        sampled: A link that is not followed is still sampled, with the probability `sampled` ×
            its strength / `faintest`. The sample estimates the effect of all such links.
    """

    strengths: np.ndarray
    faintest: np.ndarray
    share: float
    sampled: float

    @classmethod
    def unlimited(cls, strings: StringSet, table: Table) -> "Reach":
        """Return the rule that follows every term from every string."""
        return cls(np.ones(len(table.entries.sites)), np.zeros(len(strings)), 1.0, 1.0)

    @classmethod
    def of(
        cls, strings: StringSet, table: Table, entry_size: np.ndarray, size: np.ndarray,
        *more: np.ndarray,
    ) -> "Reach":  # fmt: skip
        """Choose the thresholds, given each string's largest value `size` (n,).

        The effect of a link is J × `size`, times J × each array in `more`, such as the sensitivity.
        """
        entries = table.entries
        n_sites = strings.lattice.group.n_sites
        is_cumulant = strings.lengths > 1
        if not has_many_couplings(table) or not size[is_cumulant].any():
            return cls.unlimited(strings, table)
        is_coupling = _are_couplings(table)
        touching = entries.touching[is_coupling[entries.touching]]
        strengths = table.strengths(entry_size[: len(entries.acts)])
        strengths = np.where(is_coupling, strengths / (strengths[touching].max() or 1), np.inf)
        pooled = np.sort(strengths[touching])
        factors = np.array([size, *more], float)[:, is_cumulant]
        importance = np.max([*map(_relative, factors)], axis=0) + 1e-30
        lengths = strings.lengths[is_cumulant]

        def passed_over(decades: float) -> np.ndarray:
            return np.searchsorted(pooled, 10**decades / importance)

        def excess(decades: float) -> float:
            followed = len(pooled) - np.average(passed_over(decades), weights=lengths)
            return followed / n_sites - TUNING.followed_couplings

        if excess(-_DECADES) <= 0:
            return cls.unlimited(strings, table)
        # Many links may be equally strong. Lowering the threshold a little follows them all.
        decades = bisect(excess, -_DECADES, _DECADES, xtol=0.01) - 0.02
        faintest = np.zeros(len(strings))
        faintest[is_cumulant] = 10**decades / importance
        weights = lengths * factors.prod(axis=0) ** 2 + 1e-300
        below = np.append(0, np.cumsum(pooled ** (2 * len(factors))))
        missed = np.average(below[passed_over(decades)], weights=weights) / below[-1]
        sampled = TUNING.followed_couplings * n_sites / len(touching)
        return cls(strengths, faintest, max(1 - float(missed), 1e-6), sampled)


def has_many_couplings(table: Table) -> bool:
    """Tell whether so many terms couple the average site to others that few are followed."""
    entries = table.entries
    n_sites = len(entries.touching_start) - 1
    return bool(_are_couplings(table)[entries.touching].sum() > TUNING.many_couplings * n_sites)


def _are_couplings(table: Table) -> np.ndarray:
    """Tell of each term whether it acts on several sites."""
    return (table.entries.sites >= 0).sum(axis=1) > 1


def _relative(values: np.ndarray) -> np.ndarray:
    return values / (np.median(values[values > 0]) if values.any() else 1)
