"""The tuned numbers of the closure."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClosureTuning:
    """Its limits, and the costs behind its forecast, which `speed/transport.py` tries."""

    always_closed: int = 1100
    """A set may grow in any way up to this size, which holds all strings of five spins."""
    steepest_growth: float = 20.0
    """Beyond it, twice as many applications of L† may give this many times the strings. That
    admits growth like the fourth power, and so products of up to four free fermions."""
    most_strings: int = 200_000
    """A set may have this many strings, or `strings_per_pair` for each pair of sites."""
    strings_per_pair: int = 10
    """See `most_strings`."""
    most_sites: int = 1500
    """On more sites, N² strings of N letters would take too long to find."""
    terms_per_site: int = 20
    """With more terms than this on a site, no set is looked for."""
    trial_words: int = 6
    """A forecast follows one string of each of this many kinds."""
    work_per_lookup: float = 2e-8
    """The work of trying one term on one string, in the unit of `numerics.budget`."""
    work_per_link: float = 1e-6
    """The work of finding the string that a link leads to."""
    work_per_entry: float = 1.5e-9
    """The work of multiplying by one entry of A."""
    work_per_factorised: float = 5e-8
    """The work of factorising A is this times its size to the power 1.5."""
    always_sparse: int = 2000
    """Up to this size, A gets sparse factors however much they fill in."""
    widest_layer: float = 2.5
    """Beyond it, A is factorised by layers if one is wider than this times the root of its size."""
    always_carried: int = 2**15
    """In a circuit, nothing is dropped from a sum of up to this many strings."""
    most_carried: int = 2**19
    """A circuit is refused once one string has become a sum of more than this many."""
    work_per_gate: float = 1e-4
    """The work of carrying a sum through a gate, beside `work_per_carried` for each string."""
    work_per_carried: float = 8e-8
    """See `work_per_gate`."""
    after_cumulants: float = 16.0
    """The least cost of a set of short strings. Cumulants hold those too, and much besides."""


TUNING = ClosureTuning()
