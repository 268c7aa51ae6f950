"""Translate QuTiP's Hamiltonians and collapse operators, constant or driven."""

from collections.abc import Callable, Mapping
from itertools import combinations

import netket as nk
import numpy as np
import qutip

from .drives import sample_spacing
from .liouvillian import Terms, combine, lindblad_terms, require_hermitian
from .models import Model
from .reading import is_qobj, read_operator
from .strings import Strings, add
from .types import Hilbert, QobjEvoLike

_FEEDBACK = ("_feedback_functions", "_solver_only_feedback")
_Part = tuple[Strings, Callable[[float], complex]]


def qutip_model(
    hamiltonian: QobjEvoLike,
    c_ops: QobjEvoLike | None,
    times: np.ndarray,
    args: Mapping[str, object] | None,
) -> Model:
    if not isinstance(c_ops, list | tuple):
        c_ops = [] if c_ops is None else [c_ops]
    operators = [qutip.QobjEvo(o, args=args, tlist=times) for o in [hamiltonian, *c_ops]]
    hilbert = _space_of(operators)
    if any(getattr(o, name, None) for o in operators for name in _FEEDBACK):
        raise ValueError(
            "A coefficient reads the state through feedback `args`, which is not supported. Use "
            "qutip.mesolve, or solve piece by piece and set the coefficient in between."
        )
    entries = [entry for operator in operators for entry in operator.to_list()]
    max_step = min((sample_spacing(e[1]) for e in entries if not is_qobj(e)), default=np.inf)
    if all(is_qobj(e) or is_qobj(e[0]) for e in entries):
        model = _from_parts(hilbert, [_split(o, hilbert) for o in operators], times)
        return model.with_max_step(max_step)

    def function(t: float) -> Terms:
        first, *jumps = (read_operator(operator(t), hilbert) for operator in operators)
        return lindblad_terms(first, jumps)

    return Model(hilbert, [function(times[0])], function=function, max_step=max_step)


def _space_of(operators: list[qutip.QobjEvo]) -> Hilbert:
    dims = operators[0].dims
    if not all(operator.isoper for operator in operators):
        raise TypeError("Pass the Hamiltonian and the collapse operators, not superoperators.")
    if any(operator.dims != [dims[0], dims[0]] for operator in operators):
        raise ValueError(f"H has dims {dims}, and every collapse operator must have the same.")
    if len(set(dims[0])) != 1 or not 2 <= dims[0][0] <= 32:
        raise ValueError(
            f"The subsystems have dimensions {dims[0]}. They need one common dimension from 2 to "
            "32: build the operators with qutip.tensor, from sites that are alike."
        )
    return nk.hilbert.Spin((dims[0][0] - 1) / 2, len(dims[0]))


def _split(operator: qutip.QobjEvo, hilbert: Hilbert) -> tuple[Strings, list[_Part]]:
    """The constant part of a QobjEvo, and its driven parts."""
    entries = operator.to_list()
    constant = add(hilbert.shape[0], (read_operator(e, hilbert) for e in entries if is_qobj(e)))
    return constant, [(read_operator(e[0], hilbert), e[1]) for e in entries if not is_qobj(e)]


def _from_parts(
    hilbert: Hilbert, operators: list[tuple[Strings, list[_Part]]], times: np.ndarray
) -> Model:
    """Expand in pieces with real coefficients, so that everything is translated only once."""
    dim, ((static, drives), *jumps) = hilbert.shape[0], operators

    def hermitian(operator: Strings) -> Strings:
        return add(dim, [operator, operator.adjoint()]) * 0.5

    driven: list[tuple[Terms, Callable[[float], float]]] = []
    for t in times[:: max(1, len(times) // 64)]:
        require_hermitian(add(dim, [static, *(part * f(t) for part, f in drives)]))
    for part, f in drives:
        for phase in (1, 1j):
            driven.append((lindblad_terms(hermitian(part * phase)), _component(f, phase)))

    for constant, parts in (jump for jump in jumps if jump[1]):
        # D[Σ fᵢ Aᵢ] is a quadratic form in the fᵢ; the polarisation identity gives its terms.
        parts = [(constant, lambda t: 1), *parts] if constant.terms else parts
        for part, f in parts:
            driven.append((lindblad_terms(None, [part]), _component(_product(f, f), 1)))
        for (a, f), (b, g) in combinations(parts, 2):
            for phase in (1, 1j):
                plus, minus = (add(dim, [a, b * (sign * phase)]) * 0.5**0.5 for sign in (1, -1))
                cross = [*lindblad_terms(None, [plus]).items()]
                cross += [(sites, -m) for sites, m in lindblad_terms(None, [minus]).items()]
                driven.append((combine(cross), _component(_product(f, g), phase)))

    driven = [(terms, f) for terms, f in driven if terms]
    fixed = lindblad_terms(hermitian(static), [constant for constant, parts in jumps if not parts])
    return Model(hilbert, [fixed, *(terms for terms, _ in driven)], [f for _, f in driven])


def _product(
    f: Callable[[float], complex], g: Callable[[float], complex]
) -> Callable[[float], complex]:
    return lambda t: np.conj(f(t)) * g(t)


def _component(f: Callable[[float], complex], phase: complex) -> Callable[[float], float]:
    """The real part of f for a phase of 1, and its imaginary part for i."""
    return lambda t: (f(t) / phase).real
