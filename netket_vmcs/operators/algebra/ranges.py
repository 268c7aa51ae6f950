"""Bound the values that an operator can have in any state."""

from math import prod

import numpy as np

from .basis import letter_norms
from .strings import Sites, Strings, dimension, sites_of
from .terms import MAX_TERM_DIMENSION, embedded_blocks

_MOST_STRINGS = 1000
"""An operator with more strings is bounded by the sum of their norms."""


def value_range(operator: Strings) -> tuple[float, float]:
    """Return bounds on the real part of ⟨O⟩. The bounds are exact if O acts on few sites.

    O is split into parts on the largest of its strings' supports, and the parts' extreme
    eigenvalues are added. A string on fewer sites is shared equally among the parts that cover it.
    """
    dims = operator.dims
    terms = {s: c.real for s, c in operator.terms.items() if c.real}
    low = high = terms.pop((), 0.0)
    limit = MAX_TERM_DIMENSION * (len(terms) <= _MOST_STRINGS)
    for string in [s for s in terms if dimension(dims[i] for i in sites_of(s)) > limit]:
        size = abs(terms.pop(string)) * prod(letter_norms(dims[site])[a] for site, a in string)
        low, high = low - size, high + size
    blocks = Strings(dims, dict(terms)).blocks()
    parts: dict[Sites, np.ndarray] = {}
    everything = tuple(sorted({site for sites in blocks for site in sites}))
    if everything and (n := dimension(dims[i] for i in everything)) <= MAX_TERM_DIMENSION:
        blocks.setdefault(everything, np.zeros((n, n)))
    covering: dict[int, list[Sites]] = {site: [] for site in everything}
    for sites in sorted(blocks, key=len, reverse=True):
        hosts = [on for on in covering[sites[0]] if set(sites) <= set(on)]
        for on in hosts:
            wider = embedded_blocks((sites, blocks[sites]), (on, parts[on]), dims=dims)[0]
            parts[on] = parts[on] + wider / len(hosts)
        if not hosts:
            parts[sites] = blocks[sites]
            for site in sites:
                covering[site].append(sites)
    for values in map(np.linalg.eigvalsh, parts.values()):
        low, high = low + values[0], high + values[-1]
    return float(low), float(high)
