"""Draw sequences of pulses and channels on up to seven spins, for every method."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from . import cases
from .exact import Quantum
from .families import chain, jumps_on, pick, terms_on
from .systems import System

ANSAETZE = ("auto", "exact", "cumulants", "coherent", "trajectories", "closure")


class Pulsed(Quantum):
    """The `pulses` are times, each with a `System` whose Liouvillian L acts as exp(L)."""

    def __init__(self, system: System, pulses: tuple[tuple[float, System], ...]) -> None:
        super().__init__(system)
        self._pulses = [(t, Quantum(pulse).matrix) for t, pulse in pulses]

    def evolved(self, y: np.ndarray, times: np.ndarray) -> np.ndarray:
        drives = list(zip(self.system.drives, self.driven, strict=True))
        shape = y.shape

        def velocity(t: float, flat: np.ndarray) -> np.ndarray:
            now = flat.reshape(shape)
            return (self.matrix @ now + sum(d.function(t) * (a @ now) for d, a in drives)).ravel()

        corners = [t for drive, _ in drives for t in np.clip(drive.corners, 0, times[-1])]
        stops = np.unique([*times, *corners, *(t for t, _ in self._pulses)])
        found, y = [], y.astype(complex)
        for before, now in pairwise([0, *stops]):
            if now > before:
                options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11}
                y = solve_ivp(velocity, (before, now), y.ravel(), **options).y[:, -1].reshape(shape)
            for t, generator in self._pulses:
                y = expm_multiply(generator, y) if t == now else y
            found += [y] * (now in times)
        return np.array(found)


def draw_pulse(rng: np.random.Generator, system: System) -> System:
    """Return a rotation of all sites or of some, a layer of gates, or a channel."""
    sites = [(i,) for i in range(system.n)]
    some = [sites[i] for i in rng.permutation(system.n)[: rng.integers(1, system.n + 1)]]
    angle = pick(rng, np.pi / 2, np.pi / 2, np.pi / 4, rng.uniform(-2, 2), 1e-3, 7.0)
    rate = 10 ** rng.uniform(-2.5, 0.5)
    hamiltonian, jumps = pick(
        rng,
        (terms_on(sites, pick(rng, *"xxyz"), angle), []),
        (terms_on(sites, pick(rng, *"xy"), angle), []),
        (terms_on(some, pick(rng, *"xyz"), rng.uniform(-2, 2, len(some))), []),
        (terms_on(chain(system.n), pick(rng, "zz", "zz", "xx", "zx"), angle / 4), []),
        ([], jumps_on(some, pick(rng, *"-z+"), rate)),
        (terms_on(some, "x", 0.3), [j for a in "xyz" for j in jumps_on(sites, a, rate / 4)]),
    )
    return System(hamiltonian, jumps, system.start)


def draw(seed: int) -> cases.Case:
    """Return a small case of `cases.draw` with one to six pulses. The seed picks the ansatz."""
    rng = np.random.default_rng(seed)
    ansatz = ANSAETZE[seed % len(ANSAETZE)]
    calls = ("solve", "sweep", "mesolve", "cycle")[: 2 if ansatz == "closure" else 4]
    while True:
        case = cases.draw(int(rng.integers(2**40, 2**60)))
        system = case.solved
        strongest = max((abs(term[0]) ** 2 for jump in system.jumps for term in jump), default=0)
        is_quick = case.solver is Quantum and case.copies == 1 and strongest * case.times[-1] < 50
        closes = ansatz != "closure" or (system.n <= 5 and not case.as_function)
        if case.call in calls and is_quick and closes:
            break
    kinds = [draw_pulse(rng, system) for _ in range(rng.integers(1, 4))]
    moments = [*rng.choice(case.times, 2), *rng.uniform(0, case.times[-1], 3), 0, case.times[-1]]
    pulses = tuple((pick(rng, *moments), pick(rng, *kinds)) for _ in range(rng.integers(1, 7)))
    limits = {"coherent": pick(rng, 200, 400), "cumulants": max(4**system.n // 2, 12 * system.n)}
    return replace(
        case,
        solver=partial(Pulsed, pulses=pulses),
        pulses=pulses,
        ansatz=ansatz,
        max_parameters=limits.get(ansatz),
        tol=pick(rng, 3e-2, 5e-2) if ansatz == "trajectories" else case.tol,
    )
