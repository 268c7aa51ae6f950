"""Draw models of the kinds on which approximate solvers tend to be wrong without noticing."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.random import Generator

from .systems import Drive, Operator, System

Bonds = list[tuple[int, int]]


def pick(rng: Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def damping(rng: Generator) -> float:
    """Return a rate from 1e-3 to 1e3, which in half of the draws is from 0.3 to 3."""
    return float(10 ** (rng.uniform(-1, 1) * pick(rng, 0.5, 3)))


def generic(rng: Generator, n: int) -> System:
    """Any couplings, fields and local jumps."""
    bonds, rate = _bonds(rng, n), damping(rng)
    words = pick(rng, ["zz"], ["zz"], ["xx", "yy", "zz"], ["nn"], ["xy", "zz"])
    terms = [
        t for word in words for t in terms_on(bonds, word, rng.uniform(-1, 1) * n / len(bonds))
    ]
    disorder = pick(rng, 0, 0, 1) * rng.uniform(-0.5, 0.5, (2, n))
    for word, noise in zip("xz", disorder, strict=True):
        terms += terms_on(range(n), word, rng.uniform(-1, 1) + noise)
    kinds = pick(rng, "-", "-", "-z", "-+", "z")
    jumps = [j for k, word in enumerate(kinds) for j in jumps_on(range(n), word, rate / 3**k)]
    return System(terms, jumps, start(rng, n))


def closed(rng: Generator, n: int) -> System:
    return replace(generic(rng, n), jumps=[])


def conserving(rng: Generator, n: int) -> System:
    """XXZ with dephasing, which conserves the magnetisation unless a leak or the ends change it."""
    bonds, rate = _bonds(rng, n), damping(rng)
    terms = hopping(bonds, rng.uniform(0.2, 1)) + terms_on(
        bonds, "zz", pick(rng, 0, rng.uniform(0, 1))
    )
    leak = jumps_on([0], "-", 10 ** rng.uniform(-3, 0))
    jumps = pick(rng, [], leak, ends(rng, n))
    jumps = jumps + jumps_on(range(n), "z", rate * (pick(rng, 0, 1) if jumps else 1))
    return System(terms, jumps, start(rng, n))


def dark(rng: Generator, n: int) -> System:
    """Decay that all spins, or the two of each bond, share."""
    rate, sign = damping(rng), pick(rng, 1, -1)
    pairs = [[(rate**0.5, "-", (i,)), (sign * rate**0.5, "-", (j,))] for i, j in chain(n)]
    jumps = pick(rng, [terms_on(range(n), "-", (rate / n) ** 0.5)], pairs)
    jumps = jumps + jumps_on(range(n), "-", pick(rng, 0, 0, rate / 100, rate / 3))
    return System(terms_on(range(n), "x", pick(rng, 0, rng.uniform(0.1, 1))), jumps, start(rng, n))


def absorbing(rng: Generator, n: int, is_classical: bool = False) -> System:
    """The contact process: an excited spin excites its neighbours. None may be left in the end."""
    bonds = chain(n) + [(n - 1, 0)] * (n > 2 and pick(rng, True, False))
    bonds, spreading = bonds + [bond[::-1] for bond in bonds], 10 ** rng.uniform(-0.7, 0.6)
    jumps = jumps_on(range(n), "-", 1) + jumps_on(range(n), "+", pick(rng, 0, 0, 1e-5, 0.03))
    first = np.tile([0, 0, pick(rng, 1.0, 0.0)], (n, 1))
    if is_classical or pick(rng, True, False):
        return System([], jumps + jumps_on(bonds, "n+", spreading), first)
    return System(terms_on(bonds, "nx", spreading), jumps, first)


def cascaded(rng: Generator, n: int) -> System:
    """Each atom drives only those after it, which makes the Liouvillian defective."""
    rate, pairs = damping(rng), list(combinations(range(n), 2))
    terms = terms_on(pairs, "+-", 0.5j * rate) + terms_on(pairs, "-+", -0.5j * rate)
    terms += terms_on([0], "x", pick(rng, 0, rate * rng.uniform(0.2, 1)))
    return System(terms, [terms_on(range(n), "-", rate**0.5)], start(rng, n))


def exceptional(rng: Generator, n: int) -> System:
    """Equal atoms at their exceptional point, alone or with couplings that keep it degenerate."""
    rate, coupling = damping(rng), pick(rng, 0, rng.uniform(0.1, 0.5))
    terms = [t for word in ("xx", "yy", "zz") for t in terms_on(chain(n), word, coupling)]
    return System(
        terms + terms_on(range(n), "x", rate / 8), jumps_on(range(n), "-", rate), start(rng, n)
    )


def parity(rng: Generator, n: int) -> System:
    """The product of all σx is conserved, but for weak jumps."""
    rate = damping(rng)
    terms = terms_on(_bonds(rng, n), "zz", rng.uniform(0.3, 1)) + terms_on(
        range(n), "x", pick(rng, 0, 0.4)
    )
    weak = jumps_on(range(n), pick(rng, "z", "-"), rate * 10 ** rng.uniform(-3, -1))
    return System(terms, jumps_on(range(n), "x", rate) + weak, start(rng, n))


SMALL: list[Callable[[Generator, int], System]] = [
    *[generic] * 3, conserving, conserving, dark, absorbing, cascaded, exceptional, parity,
]  # fmt: skip


def free_fermions(rng: Generator, n: int) -> System:
    terms = hopping(chain(n), rng.uniform(0.3, 1))
    terms += terms_on(range(n), "z", pick(rng, 0, 1) * rng.uniform(-0.5, 0.5, n))
    jumps = pick(rng, [], ends(rng, n)) + jumps_on(range(n), "z", pick(rng, 0, 1, 1) * damping(rng))
    heights = pick(rng, np.zeros(n), (-1.0) ** np.arange(n), np.sign(np.arange(n) - 1.5))
    return System(terms, jumps, np.outer(heights, [0, 0, 1]))


def ising(rng: Generator, n: int) -> System:
    """A ring with couplings 1/rᵖ, from all alike to nearest neighbours only."""
    power, bonds = pick(rng, 0, 0, 1, 3, None, None), list(combinations(range(n), 2))
    if power is None:
        bonds, power = [*chain(n), (0, n - 1)], 0
    strengths = np.array([float(min(j - i, n - j + i)) ** -power for i, j in bonds])
    strengths *= 1 + pick(rng, 0, 0, 1) * rng.uniform(-0.5, 0.5, len(bonds))
    terms = terms_on(bonds, "zz", strengths * rng.uniform(0.2, 0.7) * n / strengths.sum())
    jumps = [
        j
        for word in pick(rng, "", "-", "z", "-+")
        for j in jumps_on(range(n), word, damping(rng) / 2)
    ]
    return System(terms, jumps, np.tile(pick(rng, [1.0, 0, 0], [0.8, 0, 0.6]), (n, 1)))


def classical(rng: Generator, n: int) -> System:
    """The contact process, an exclusion process, or flips that need an excited neighbour."""
    bonds, rate = chain(n), 10 ** rng.uniform(-1, 0)
    hops = jumps_on(bonds, "-+", 1) + jumps_on(bonds, "+-", pick(rng, 0, rate, 1)) + ends(rng, n)
    flips = jumps_on(bonds, "n+", rate) + jumps_on(bonds, "n-", 1)
    flips += jumps_on([0], "+", rate) + jumps_on([0], "-", 1)
    first = np.outer(pick(rng, np.ones(n), np.zeros(n), (-1.0) ** np.arange(n)), [0, 0, 1])
    return pick(
        rng, *[absorbing(rng, n, True)] * 2, System([], hops, first), System([], flips, first)
    )


def collective(rng: Generator, n: int) -> System:
    terms = terms_on(list(combinations(range(n), 2)), "zz", pick(rng, 0, rng.uniform(0.3, 1.5) / n))
    terms += terms_on(range(n), "x", pick(rng, 0, rng.uniform(0.1, 0.6)))
    jumps = [
        terms_on(range(n), pick(rng, "-", "-", "z"), (10 ** rng.uniform(-1.5, 0.3) / n) ** 0.5)
    ]
    return System(terms, jumps, np.tile(pick(rng, [1.0, 0, 0], [0, 0, 1.0], [0, 0, -1.0]), (n, 1)))


def start(rng: Generator, n: int) -> np.ndarray:
    """Return Bloch vectors that are all alike, alternate, or point anywhere."""
    anywhere = rng.normal(size=(n, 3))
    anywhere /= np.linalg.norm(anywhere, axis=1, keepdims=True)
    alike = np.tile(pick(rng, [1.0, 0, 0], [0, 0, 1.0], [0, 0, -1.0], anywhere[0]), (n, 1))
    return pick(rng, alike, alike, np.outer((-1.0) ** np.arange(n), [0, 0, 1]), anywhere)


def drive(rng: Generator, n: int, duration: float) -> Drive:
    """Return a field or a rate that is smooth, pulsed, switched, or sampled with a spike."""
    frequency, centre = rng.uniform(3, 30) / duration, duration * rng.uniform(0.2, 0.8)
    width, knots = duration * 10 ** rng.uniform(-2.5, -1), np.linspace(0, duration, 41)
    fine, peak = np.linspace(0, duration, 3001), rng.integers(300, 2700)
    spike, around = (np.arange(3001) == peak) / fine[1], centre + width * np.arange(-4, 5)
    shapes = [
        (lambda t: np.sin(frequency * t) ** 2, ()),
        (lambda t: np.exp(-(((t - centre) / width) ** 2)) / (2 * width), around),
        (lambda t: float(centre / 2 < t < centre), [centre / 2, centre]),
        (lambda t: np.cos(frequency * t) ** 2, knots, (knots, rng.uniform(0, 1, 41))),
        (lambda t: np.exp(-t / duration), fine[peak - 1 : peak + 2], (fine, spike)),
    ]
    part = pick(
        rng,
        *[(terms_on(range(n), pick(rng, "x", "y"), 1), [])] * 2,
        ([], jumps_on(range(n), "-", 1)),
    )
    return Drive(*part, *pick(rng, *shapes[: 4 + (n <= 4)]))


def periodic_drive(rng: Generator, n: int, period: float) -> Drive:
    """Return a harmonic field, which may be fast and weak, or a harmonic rate."""
    size, frequency = 10 ** rng.uniform(-1, 0.3), 2 * np.pi / period
    if rng.random() < 0.25:
        jumps = jumps_on(range(n), "+", size)
        return Drive([], jumps, lambda t: 1 - np.cos(frequency * t))
    field = terms_on(range(n), pick(rng, "x", "x", "z"), size)
    return Drive(field, [], lambda t: np.cos(frequency * t))


def chain(n: int) -> Bonds:
    return [(i, i + 1) for i in range(n - 1)]


def _bonds(rng: Generator, n: int) -> Bonds:
    ring = chain(n) + [(n - 1, 0)] * (n > 2)
    return pick(rng, chain(n), ring, ring, list(combinations(range(n), 2)))


def terms_on(places: Iterable[Any], word: str, amplitudes: Any) -> Operator:
    sites = [tuple(np.ravel(place).tolist()) for place in places]
    pairs = zip(np.broadcast_to(amplitudes, len(sites)).tolist(), sites, strict=True)
    return [(amplitude, word, on) for amplitude, on in pairs if amplitude]


def jumps_on(places: Iterable[Any], word: str, rate: float) -> list[Operator]:
    return [[term] for term in terms_on(places, word, rate**0.5)]


def hopping(bonds: Bonds, amplitude: float) -> Operator:
    return terms_on(bonds + [bond[::-1] for bond in bonds], "+-", amplitude)


def ends(rng: Generator, n: int) -> list[Operator]:
    """Return jumps that polarise the two ends in opposite directions."""
    rate, bias = 10 ** rng.uniform(-1, 0.5), rng.uniform(0.1, 1)
    ends = [(0, "+", bias), (0, "-", -bias), (n - 1, "+", -bias), (n - 1, "-", bias)]
    return [jump for site, word, b in ends for jump in jumps_on([site], word, rate * (1 + b) / 2)]
