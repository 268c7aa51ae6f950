"""Cases in which two runs of a truncation tend to agree and be wrong, with sizes and rates drawn.

`cases.draw` mixes models and calls freely, and meets these combinations only rarely.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.random import Generator

from . import families
from .cases import Case
from .closed_forms import FreeFermions, Ising
from .exact import Classical, Quantum
from .families import chain, hopping, jumps_on, pick, terms_on
from .systems import Drive, System

_Z = [(1, "z", (0,))]


def draw(seed: int) -> Case:
    """Return the case of a seed. The kinds take turns."""
    kind = KINDS[seed % len(KINDS)]
    return replace(kind(np.random.default_rng(seed)), family=kind.__name__)


def long_strings(rng: Generator) -> Case:
    """An excitation of an XX chain travels farther than any set of cumulants reaches."""
    n, z = int(rng.integers(22, 33)), [(1, "z", (10,))]
    system = System(hopping(chain(n), 0.5), [], np.zeros((n, 3)))
    case = _case(rng, "correlation from a start", system, [z, z], rng.uniform(9, 15))
    return replace(case, solver=FreeFermions)


def terms_of_one_sign(rng: Generator) -> Case:
    """Very many weak couplings, each of which is negligible."""
    n = int(rng.integers(25, 46))
    terms = terms_on(list(combinations(range(n), 2)), "zz", rng.uniform(0.6, 1.2) / n)
    system = System(
        terms, jumps_on(range(n), "z", rng.uniform(0, 0.15)), np.tile([1.0, 0, 0], (n, 1))
    )
    case = _case(rng, "solve", system, [[(1, "yy", (0, 1))]], rng.uniform(2, 3.5))
    return replace(case, solver=Ising, ansatz="cumulants")


def long_lived(rng: Generator) -> Case:
    """An active contact process, which dies out in the end."""
    n = int(rng.integers(7, 10))
    bonds = [(i, (i + step) % n) for i in range(n) for step in (1, -1)]
    jumps = jumps_on(range(n), "-", 1) + jumps_on(bonds, "n+", rng.uniform(2, 4))
    case = _case(rng, "steadystate", System([], jumps, np.tile([0, 0, 1.0], (n, 1))), [_Z])
    return replace(case, solver=Classical, tol=2e-2)


def fast_drive(rng: Generator) -> Case:
    """Dephased spins that a weak, fast field changes very little in each period."""
    n, frequency = int(rng.integers(1, 4)), 10 ** rng.uniform(1.3, 2.2)
    drive = Drive(
        terms_on(range(n), "x", rng.uniform(0.1, 0.5)), [], lambda t: np.cos(frequency * t)
    )
    start = np.tile([0, 0, -1.0], (n, 1))
    system = System(terms_on(chain(n), "zz", 0.3), jumps_on(range(n), "z", 1), start, [drive])
    return _case(rng, "cycle", system, [_Z], 2 * np.pi / frequency)


def wide_mode(rng: Generator) -> Case:
    """The slowest mode is the product of σx on all sites."""
    n = int(rng.integers(5, 7))
    jumps = jumps_on(range(n), "x", 1) + jumps_on(range(n), "z", 10 ** rng.uniform(-2.5, -1.5))
    terms = terms_on([*chain(n), (0, n - 1)], "zz", rng.uniform(0.5, 1.5))
    return replace(_case(rng, "gap", System(terms, jumps, np.zeros((n, 3)))), ansatz="cumulants")


def spurious_mode(rng: Generator) -> Case:
    """A chain that relaxes only through its ends, so that a truncation can conserve too much."""
    n = int(rng.integers(4, 6))
    system = System(
        hopping(chain(n), rng.uniform(0.5, 1.5)), families.ends(rng, n), np.zeros((n, 3))
    )
    return replace(_case(rng, "gap", system), ansatz="cumulants")


def defective(rng: Generator) -> Case:
    """The slowest eigenvalue of a cascade has a Jordan block as large as the system."""
    return _case(rng, "gap", families.cascaded(rng, int(rng.integers(4, 6))))


KINDS = (
    long_strings,
    terms_of_one_sign,
    long_lived,
    fast_drive,
    wide_mode,
    spurious_mode,
    defective,
)


def _case(
    rng: Generator, call: str, system: System, operators: list | None = None, duration: float = 1.0
) -> Case:
    tol, ansatz = pick(rng, 1e-3, 3e-3, 5e-3), pick(rng, "auto", "auto", "cumulants")
    times = np.linspace(0, duration, 13)
    return Case("", call, system, Quantum, 1, operators or [], times, 1.0, tol, ansatz, None, False)
