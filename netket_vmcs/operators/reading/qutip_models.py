"""Translate QuTiP's Hamiltonians, collapse operators and superoperators, constant or driven."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations, groupby
from typing import Any, NamedTuple

import netket as nk
import numpy as np
import qutip

from netket_vmcs.operators.algebra.strings import Dims, Sites, Strings, add
from netket_vmcs.operators.algebra.terms import (
    Terms,
    lindblad_terms,
    require_hermitian,
    scaled,
    summed,
)
from netket_vmcs.operators.checks import require_few_levels
from netket_vmcs.operators.drives import is_constant, sample_spacing
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import Generator, Hilbert, QobjEvoLike

from .bosons import find_bosons
from .coefficients import checked_coefficients
from .operators import is_qobj, sparse_matrix
from .superoperators import real_if_physical, require_physical, superoperator_terms

_FEEDBACK = ("_feedback_functions", "_solver_only_feedback")
_Driven = list[tuple[Terms, Callable[[float], float]]]


class _Expansion(NamedTuple):
    """A QobjEvo A₀ + Σ fₖ(t) Aₖ, as its constant part A₀ and the pairs (Aₖ, fₖ)."""

    constant: Strings
    driven: list[tuple[Strings, Callable[[float], complex]]]

    @classmethod
    def of(cls, operator: qutip.QobjEvo, dims: Dims) -> "_Expansion":
        entries = operator.to_list()
        constant = [_read(entry, dims) for entry in entries if is_qobj(entry)]
        driven = [(_read(entry[0], dims), entry[1]) for entry in entries if not is_qobj(entry)]
        return cls(add(dims * (1 + operator.issuper), constant), driven)


def is_from_qutip(value: object) -> bool:
    """Tell whether `value` is a `Qobj`, a `QobjEvo` or QuTiP's list form."""
    return isinstance(_first_operator(value), qutip.Qobj | qutip.QobjEvo)


def _first_operator(value: object) -> object:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return value


def qutip_model(
    hamiltonian: QobjEvoLike,
    c_ops: QobjEvoLike | None,
    times: np.ndarray,
    args: Mapping[str, object] | None,
) -> Model:
    """Translate the arguments `H`, `c_ops`, `tlist` and `args` of `qutip.mesolve` into a model."""
    if not isinstance(c_ops, list | tuple):
        c_ops = [] if c_ops is None else [c_ops]
    if any(isinstance(_first_operator(c), nk.operator.AbstractOperator | Generator) for c in c_ops):
        raise TypeError(
            "`H` is from QuTiP and `c_ops` are from NetKet. Give both as Qobjs, or pass "
            "vmcs.Lindbladian(H, c_ops) with NetKet's operators alone."
        )
    operators = [qutip.QobjEvo(o, args=args, tlist=times) for o in [hamiltonian, *c_ops]]
    dims = _dims_of(operators)
    if any(getattr(o, name, None) for o in operators for name in _FEEDBACK):
        raise ValueError(
            "A coefficient reads the state through feedback `args`, which is not supported. Use "
            "qutip.mesolve, or solve piece by piece and set the coefficient in between."
        )
    operators = [*map(_with_numbers_multiplied_in, operators)]
    hamiltonians = [o for o in operators[:1] if o.isoper]
    jumps = [o for o in operators[1:] if o.isoper]
    supers = [o for o in operators if o.issuper]

    def check_supers(t: float) -> None:
        if supers:
            require_physical(sum(sparse_matrix(o(t)) for o in supers))

    check_supers(times[0])
    max_step = min(map(sample_spacing, operators))
    if all(map(_has_fixed_operators, operators)):
        kinds = [[_Expansion.of(o, dims) for o in kind] for kind in (hamiltonians, jumps, supers)]
        every = [parts for kind in kinds for parts in kind]
        seen = [x for parts in every for x in (parts.constant, *(part for part, _ in parts.driven))]
        kinds[0] = [_kept_hermitian(parts) for parts in kinds[0]]
        kinds[2] = _kept_physical(kinds[2], supers)
        for _, f in (drive for kind in kinds for parts in kind for drive in parts.driven):
            f(times[0])
        model = _from_parts(_space(dims, bosons := find_bosons(seen, dims)), *kinds)
        return replace(model, max_step=max_step, bosons=bosons)

    def function(t: float) -> Terms:
        check_supers(t)
        hamiltonian = add(dims, (_read(o(t), dims) for o in hamiltonians))
        terms = lindblad_terms(hamiltonian, [_read(o(t), dims) for o in jumps])
        return summed([terms, *(superoperator_terms(_read(o(t), dims)) for o in supers)])

    bosons = find_bosons([_read(operator(times[0]), dims) for operator in operators], dims)
    return Model(_space(dims, bosons), [function(times[0])], [], function, max_step, bosons)


def _has_fixed_operators(operator: qutip.QobjEvo) -> bool:
    """Tell whether only the coefficients of a QobjEvo depend on time."""
    return all(is_qobj(entry) or is_qobj(entry[0]) for entry in operator.to_list())


def _with_numbers_multiplied_in(operator: qutip.QobjEvo) -> qutip.QobjEvo:
    """Make each term whose coefficient is a number, such as `[H1, 0.5]`, a constant one."""
    entries = operator.to_list()
    are_fixed = [not is_qobj(entry) and is_constant(entry[1]) for entry in entries]
    # A term that is a function of time cannot be rebuilt from the list, and no sum with one is
    # constant anyway.
    if not any(are_fixed) or not _has_fixed_operators(operator):
        return operator
    pairs = zip(entries, are_fixed, strict=True)
    return qutip.QobjEvo([entry[0] * entry[1](0) if fixed else entry for entry, fixed in pairs])


def _dims_of(operators: list[qutip.QobjEvo]) -> Dims:
    if not all(o.isoper or (o.issuper and o.superrep == "super") for o in operators):
        raise TypeError("`H` and `c_ops` must hold operators, or superoperators as from to_super.")
    spaces = [side for o in operators for side in (o.dims if o.isoper else o.dims[0] + o.dims[1])]
    if any(space != spaces[0] for space in spaces):
        raise ValueError(f"H has dims {spaces[0]}, and every collapse operator must have the same.")
    require_few_levels(spaces[0])
    return tuple(spaces[0])


def _read(operator: qutip.Qobj, dims: Dims) -> Strings:
    """Expand a Qobj into strings, on two copies of the sites if it is a superoperator."""
    dims = dims * (1 + operator.issuper)
    return Strings.from_matrix(sparse_matrix(operator), range(len(dims)), dims)


def _space(dims: Dims, bosons: Sites) -> Hilbert:
    """Build the Hilbert space. If all sites have one dimension, even bosons count as spins."""
    if len(set(dims)) == 1:
        return nk.hilbert.Spin((dims[0] - 1) / 2, len(dims))
    runs = groupby((dim, site in bosons) for site, dim in enumerate(dims))
    factors = [
        nk.hilbert.Fock(dim - 1, count) if is_boson else nk.hilbert.Spin((dim - 1) / 2, count)
        for (dim, is_boson), run in runs
        for count in [len(list(run))]
    ]
    return nk.hilbert.TensorHilbert(*factors)


def _kept_hermitian(hamiltonian: _Expansion) -> _Expansion:
    """Check that a Hamiltonian is Hermitian, now or whenever its coefficients are evaluated."""
    static, drives = hamiltonian
    operators = [static, *(part for part, _ in drives)]

    def check(factors: np.ndarray) -> None:
        require_hermitian(add(static.dims, map(Strings.__mul__, operators, factors)))

    if not drives:
        check(np.ones(1))
    strings = list({string: None for operator in operators for string in operator.terms})
    table = np.array([[operator.terms.get(s, 0j) for operator in operators] for s in strings])
    checked = checked_coefficients([f for _, f in drives], table.reshape(-1, len(operators)), check)
    return _Expansion(static, list(zip(operators[1:], checked, strict=True)))


def _kept_physical(parts: list[_Expansion], supers: list[qutip.QobjEvo]) -> list[_Expansion]:
    """Make each evaluation of a coefficient check that the superoperators' sum is physical."""
    driven = [entry for o in supers for entry in o.to_list() if not is_qobj(entry)]
    if not driven:
        return parts
    constant: list[Any] = [entry for o in supers for entry in o.to_list() if is_qobj(entry)]
    matrices = [*map(sparse_matrix, [sum(constant, 0 * driven[0][0]), *(x for x, _ in driven)])]

    def check(factors: np.ndarray) -> None:
        require_physical(sum(x * matrix for x, matrix in zip(factors, matrices, strict=True)))

    table = np.transpose([*map(real_if_physical, matrices)])
    checked = iter(checked_coefficients([f for _, f in driven], table, check))
    return [_Expansion(static, [(x, next(checked)) for x, _ in drives]) for static, drives in parts]


def _from_parts(
    hilbert: Hilbert,
    hamiltonians: list[_Expansion],
    jumps: list[_Expansion],
    supers: list[_Expansion],
) -> Model:
    """Build a model of pieces with real coefficients, so that each is translated only once."""
    dims = hilbert.shape

    def commutator(operator: Strings) -> Terms:
        return lindblad_terms(add(dims, [operator, operator.adjoint()]) * 0.5)

    fixed = [lindblad_terms(None, [jump.constant for jump in jumps if not jump.driven])]
    driven = [piece for jump in jumps if jump.driven for piece in _driven_jump(jump)]
    for translate, kind in ((superoperator_terms, supers), (commutator, hamiltonians)):
        for static, drives in kind:
            fixed.insert(0, translate(static))
            driven[:0] = [(translate(x * z), _component(f, z)) for x, f in drives for z in (1, 1j)]
    driven = [(terms, f) for terms, f in driven if terms]
    return Model(hilbert, [summed(fixed), *(terms for terms, _ in driven)], [f for _, f in driven])


def _driven_jump(jump: _Expansion) -> _Driven:
    """Expand D[Σ fᵢ Aᵢ], a quadratic form in the fᵢ, by the polarisation identity."""
    parts = [(jump.constant, lambda t: 1), *jump.driven] if jump.constant.terms else jump.driven
    driven = [(lindblad_terms(None, [part]), _component(_product(f, f), 1)) for part, f in parts]
    for (a, f), (b, g) in combinations(parts, 2):
        for phase in (1, 1j):
            plus, minus = (add(a.dims, [a, b * (sign * phase)]) * 0.5**0.5 for sign in (1, -1))
            cross = [lindblad_terms(None, [plus]), scaled(lindblad_terms(None, [minus]), -1)]
            driven.append((summed(cross), _component(_product(f, g), phase)))
    return driven


def _product(
    f: Callable[[float], complex], g: Callable[[float], complex]
) -> Callable[[float], complex]:
    return lambda t: np.conj(f(t)) * g(t)


def _component(f: Callable[[float], complex], phase: complex) -> Callable[[float], float]:
    """Return the function Re f for a `phase` of 1, and Im f for a `phase` of i."""
    return lambda t: (f(t) / phase).real
