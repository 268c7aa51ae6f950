"""Translate a NetKet Liouvillian, constant or driven, into a `Model`.

Each operator is read once, into `Strings`. The local terms and the bosonic sites both come from
these strings, and the space is checked once, by `physical_space`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Self

import netket as nk
import numpy as np

from netket_vmcs.operators.algebra.strings import Sites, Strings
from netket_vmcs.operators.algebra.terms import Terms, lindblad_terms, summed
from netket_vmcs.operators.checks import boson_sites, require_same_space, site_dimensions
from netket_vmcs.operators.drives import sample_spacing
from netket_vmcs.operators.lindbladian import Operator
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.types import Coefficient, Generator, Hilbert, LiouvillianLike

from .bosons import find_bosons
from .operators import read_operator


class _Generator(NamedTuple):
    """The Hamiltonian, the jump operators and their rates of one Lindblad generator."""

    hamiltonian: Strings
    jumps: Sequence[Strings] = ()
    rates: np.ndarray | None = None
    idle_factor: Callable[[Sites, Sites], float] | None = None

    @classmethod
    def read(cls, operator: Operator | Generator, hilbert: Hilbert) -> Self:
        """Read a Liouvillian. Any other operator H stands for −i[H, ρ]."""
        if not isinstance(operator, Generator):
            return cls(read_operator(operator, hilbert, "Hamiltonian", is_term=True))
        require_same_space(operator.hilbert.physical, hilbert, "Liouvillian")
        given = 0 if operator.hamiltonian is None else operator.hamiltonian
        hamiltonian = read_operator(given, hilbert, "Hamiltonian", is_term=True)
        given_jumps: list[Any] = operator.jump_operators
        rates: Any = getattr(operator, "rates", None)
        if not isinstance(hilbert, Representatives):
            jumps = [read_operator(jump, hilbert, "jump operator") for jump in given_jumps]
            return cls(hamiltonian, jumps, rates)
        groups = [jump.as_jumps() for jump in given_jumps]
        source = np.repeat(np.arange(len(groups)), [*map(len, groups)]).astype(int)
        matrix = np.diag(rates) if np.ndim(rates) == 1 else np.asarray(rates)
        # The jumps on different sites that one entry stands for are independent.
        is_kept = np.not_equal.outer(source, source) | np.eye(len(source), dtype=bool)
        rates = matrix[np.ix_(source, source)] * is_kept
        return cls(hamiltonian, [*chain(*groups)], rates, hilbert.idle_factor)


def as_model(lindbladian: LiouvillianLike | Model, t0: float = 0.0) -> Model:
    """Translate any accepted form of Liouvillian. A function of time is first called at `t0`."""
    if isinstance(lindbladian, Model):
        return lindbladian
    if isinstance(lindbladian, Generator):
        hilbert = physical_space(lindbladian)
        generator = _Generator.read(lindbladian, hilbert)
        return Model(hilbert, [lindblad_terms(*generator)], bosons=_bosons([generator], hilbert))
    if isinstance(lindbladian, list | tuple) and lindbladian:
        return _from_list(lindbladian)
    if callable(lindbladian) and not isinstance(lindbladian, nk.operator.AbstractOperator):
        first = as_model(_call(lindbladian, t0))

        def function(t: float) -> Terms:
            return lindblad_terms(*_Generator.read(_call(lindbladian, t), first.hilbert))

        return replace(first, function=function)
    raise TypeError(
        "Expected a LocalLiouvillian or Lindbladian, a list of operators with coefficient "
        f"functions or a function of time, got a {type(lindbladian).__name__}. For a closed "
        "system, pass LocalLiouvillian(H, [])."
    )


def physical_space(operator: object) -> Hilbert:
    """Return the checked Hilbert space of an operator, or the physical one of a Liouvillian."""
    if not isinstance(operator, Operator | Generator):
        raise TypeError(f"Expected a NetKet operator, got a {type(operator).__name__}.")
    hilbert = getattr(operator.hilbert, "physical", operator.hilbert)
    site_dimensions(hilbert)
    return hilbert


def list_entries(
    entries: Sequence[object],
) -> list[tuple[nk.operator.AbstractOperator, Coefficient | None]]:
    """Return the list form of a Liouvillian as (operator, coefficient or None) pairs."""
    pairs = [tuple(e) if isinstance(e, list | tuple) else (e, None) for e in entries]
    if any(len(pair) != 2 or not (pair[1] is None or callable(pair[1])) for pair in pairs):
        raise TypeError(
            "Each entry of a time-dependent Liouvillian must be an operator, or a pair "
            "(operator, function of t)."
        )
    return [(operator, coefficient) for operator, coefficient in pairs]


def _call(function: Callable[[float], object], t: float) -> Generator:
    value = function(float(t))
    if not isinstance(value, Generator):
        raise TypeError(
            f"At t = {t:g} the function returned a {type(value).__name__}. "
            "It must return a nk.operator.LocalLiouvillian or a vmcs.Lindbladian."
        )
    return value


def _real_valued(coefficient: Coefficient) -> Callable[[float], float]:
    def checked(t: float) -> float:
        value = complex(coefficient(float(t)))
        if abs(value.imag) > 1e-12 * max(abs(value), 1):
            raise ValueError(
                f"A coefficient is {value} at t = {t:g}, which makes the Hamiltonian not "
                "Hermitian. Write a complex drive as two Hermitian operators with real functions."
            )
        return value.real

    return checked


def _bosons(generators: Sequence[_Generator], hilbert: Hilbert) -> Sites:
    """Find the `Fock` sites that hold a boson, and not the levels of an atom."""
    if not (candidates := boson_sites(hilbert)):
        return ()
    operators = (o for generator in generators for o in (generator.hamiltonian, *generator.jumps))
    return tuple(site for site in find_bosons(operators, hilbert.shape) if site in candidates)


def _from_list(entries: Sequence[object]) -> Model:
    """Translate the form `[L0, (H1, f), (L2, g)]`."""
    pairs = list_entries(entries)
    hilbert = physical_space(pairs[0][0])
    generators = [_Generator.read(operator, hilbert) for operator, _ in pairs]
    parts = [(lindblad_terms(*g), f) for g, (_, f) in zip(generators, pairs, strict=True)]
    constant = summed(terms for terms, f in parts if f is None)
    driven = [(terms, f) for terms, f in parts if f is not None]
    return Model(
        hilbert,
        [constant, *(terms for terms, _ in driven)],
        [_real_valued(f) for _, f in driven],
        max_step=min((sample_spacing(f) for _, f in driven), default=np.inf),
        bosons=_bosons(generators, hilbert),
    )
