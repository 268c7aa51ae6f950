"""Pulses whose angles depend on the parameters, as further parts on a time axis with pauses.

`operators.pulses` explains the pauses. Their lengths are fixed, and an angle sets how strongly its
pulse acts within one. The gradient by an angle is therefore that by an ordinary coefficient.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from netket_vmcs.operators.model import Model
from netket_vmcs.operators.pulses import Pauses, angle_of, pauses_for
from netket_vmcs.operators.reading.netket_models import list_entries
from netket_vmcs.operators.reading.pulses import in_order, read_pulse

from .parts import Coefficients, Parts, checked_use_of_time, read_parts
from .variation import Params

Angle = Callable[[Params], Any]


def parts_with_pulses(
    model: object, pulses: Any, times: np.ndarray | None, params: Params
) -> tuple[Parts, Pauses | None]:
    """Read a user's `model` and `pulses`. Return the parts, and the pauses if there are any."""
    entries = list(pulses) if isinstance(pulses, Iterable) else pulses
    if entries and times is None:
        raise ValueError("A steady state has no `pulses`. Pass `times`, or leave them out.")
    triples = enumerate(entries if isinstance(entries, list) else [])
    angles = {k: e[2] for k, e in triples if isinstance(e, tuple | list) and len(e) == 3}
    if not angles and not _has_coefficient(model):
        raise TypeError(
            "`model` must be a list in which some part has a coefficient, such as "
            "[lind, (drive, lambda t, p: p['g'] * jnp.sin(t))]. Or give a pulse an angle."
        )
    free, coefficients = read_parts(model)
    if times is None or not entries:
        return Parts(free, coefficients, params), None
    if angles:
        entries = [entry[:2] if k in angles else entry for k, entry in enumerate(entries)]
    for name, coefficient in coefficients.items():
        checked_use_of_time(coefficient, params, name)
    ordered = in_order(entries, times)
    functions = [_checked_angle(angles.get(place, _one), place, params) for _, place, _ in ordered]

    # Pulses with the same operator share one part.
    uses: dict[int, list[int]] = defaultdict(list)
    for index, (_, _, operator) in enumerate(ordered):
        uses[id(operator)].append(index)
    generators = [read_pulse(ordered[k][2], free, ordered[k][1]) for k, *_ in uses.values()]
    sizes = np.array([max(abs(float(function(params))), 1) for function in functions])
    for generator, own in zip(generators, uses.values(), strict=True):
        sizes[own] *= angle_of(generator.pieces[0], free.hilbert.size)
    at = np.array([time for time, _, _ in ordered])
    pauses = pauses_for(at, sizes, free.rates.sum(axis=1).max(), float(np.ptp(times)), None)

    coefficients = {"the constant part": lambda t, p: 1.0} | coefficients
    paused: Coefficients = {name: partial(_paused, pauses, f) for name, f in coefficients.items()}
    for own in uses.values():
        own_functions = [functions[index] for index in own]
        paused[f"pulses[{ordered[own[0]][1]}]"] = partial(_pulsed, pauses, own, own_functions)
    structure = Model(
        free.hilbert,
        [{}, *free.pieces, *(generator.pieces[0] for generator in generators)],
        [float] * len(paused),
        bosons=tuple(sorted({site for own in (free, *generators) for site in own.bosons})),
        jump_times=np.unique(pauses.edges).tolist(),
        clock=lambda t: float(pauses.locate(t)[0]),
    )
    return Parts(structure, paused, params), pauses


def _has_coefficient(model: object) -> bool:
    entries = model if isinstance(model, list | tuple) else ()
    return any(coefficient is not None for _, coefficient in list_entries(entries))


def _one(params: Params) -> float:
    return 1.0


def _checked_angle(angle: Angle, place: int, params: Params) -> Angle:
    """Check that JAX can trace the `angle` of a pulse, and that it is a finite number."""
    try:
        (found,) = jax.make_jaxpr(lambda p: jnp.asarray(angle(p)))(params).out_avals
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the angle of pulses[{place}]. It must be a function of p alone, "
            f"written with jax.numpy. The error was: {str(error).splitlines()[0]}"
        ) from error
    is_real = not found.shape and not jnp.issubdtype(found.dtype, jnp.complexfloating)
    if not is_real or not np.isfinite(angle(params)):
        raise ValueError(f"The angle of pulses[{place}] must be one real, finite number.")
    return angle


def _paused(pauses: Pauses, coefficient: Callable[..., Any], t: jax.Array, p: Params) -> jax.Array:
    """Return a `coefficient` of the user's time, which is 0 while a pulse acts."""
    starts, ends = pauses.edges.T
    time = t - jnp.clip(t - starts, 0, pauses.lengths).sum()
    return jnp.where(((starts <= t) & (t <= ends)).any(), 0.0, coefficient(time, p))


def _pulsed(
    pauses: Pauses, indices: list[int], angles: list[Angle], t: jax.Array, p: Params
) -> jax.Array:
    """Return the coefficient of an operator that acts in the pauses with these `indices`."""
    starts, ends = pauses.edges[indices].T
    rates = jnp.array([angle(p) for angle in angles], float) / pauses.lengths[indices]
    return jnp.where((starts <= t) & (t < ends), rates, 0).sum()
