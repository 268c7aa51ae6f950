"""Read NetKet's and QuTiP's operators into strings."""

from collections.abc import Mapping
from functools import reduce
from itertools import accumulate
from numbers import Number
from operator import mul
from typing import TypeGuard

import jax
import netket as nk
import numpy as np
import qutip
from scipy import sparse

from netket_vmcs.operators.algebra.basis import spin_scale
from netket_vmcs.operators.algebra.strings import Dims, Strings, add, dimension
from netket_vmcs.operators.checks import fock_sites, require_same_space
from netket_vmcs.operators.collective import CollectiveOperator
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.types import Hilbert, Name, NamedOperators, OperatorLike

_LARGEST_OPAQUE = 2**12
"""An operator of an unknown class is read from its dense matrix up to this dimension."""


def read_operator(
    operator: OperatorLike | Strings,
    hilbert: Hilbert,
    what: str = "operator",
    is_term: bool = False,
) -> Strings:
    """Expand an operator, a number, or a Qobj or matrix on all sites into strings.

    Args:
        is_term: Whether it is part of a generator. That matters only for `Ensembles`.
    """
    dims = hilbert.shape
    if isinstance(operator, Strings):
        return operator
    if isinstance(operator, Number):
        return Strings.collect(dims, [((), complex(operator))])  # type: ignore[call-overload]
    if isinstance(operator, nk.operator.AbstractOperator):
        require_same_space(operator.hilbert, hilbert, what)
        return _read_netket(operator)
    if isinstance(operator, CollectiveOperator):
        require_same_space(operator.hilbert, hilbert, what)
        return operator.as_term() if is_term else operator.as_observable()
    if isinstance(hilbert, Representatives):
        raise TypeError(
            f"The {what} is a {type(operator).__name__}, and the model is on Ensembles. Build it "
            "from `space.sum`."
        )
    require_same_subsystems(operator, dims, what)
    matrix = sparse_matrix(operator) if is_qobj(operator) else operator
    matrix = np.asarray(matrix) if isinstance(matrix, jax.Array) else matrix
    if not isinstance(matrix, sparse.sparray | sparse.spmatrix | np.ndarray):
        raise TypeError(
            f"The {what} is a {type(operator).__name__}. Pass a NetKet operator, Qobj or matrix."
        )
    if matrix.shape != (dimension(dims),) * 2:
        raise ValueError(
            f"The {what} has shape {matrix.shape}, which does not fit {hilbert}. "
            "Give its matrix on all sites, or wrap it in nk.operator.LocalOperator."
        )
    return Strings.from_matrix(matrix, range(hilbert.size), dims)


def read_observables(obs: NamedOperators | None, hilbert: Hilbert) -> dict[Name, Strings]:
    """Read the named observables into strings.

    The default is the site averages of σx, σy and σz. If the space has `Fock` sites and other
    sites, and their dimensions are not all equal, the averages leave out the `Fock` sites.
    """
    if obs is None:
        dims = hilbert.shape
        is_fock = fock_sites(hilbert)
        is_mixed = len(set(dims)) > 1 and not all(is_fock)
        sites = [site for site in range(len(dims)) if not (is_mixed and is_fock[site])]
        counts = hilbert.shares if isinstance(hilbert, Representatives) else np.ones(len(dims))
        total = counts[sites].sum()
        shares = {site: complex(spin_scale(dims[site]) * counts[site] / total) for site in sites}
        return {
            name: Strings(dims, {((site, axis),): share for site, share in shares.items()})
            for axis, name in enumerate("xyz", start=1)
        }
    if not isinstance(obs, Mapping) or not obs:
        raise TypeError(
            f"`obs` must be a dictionary of operators such as {{'x': sx}}, got {obs!r}."
        )
    return {name: read_operator(o, hilbert, f"observable {name!r}") for name, o in obs.items()}


def is_qobj(value: object) -> TypeGuard[qutip.Qobj]:
    """Tell whether `value` is a `qutip.Qobj`."""
    return isinstance(value, qutip.Qobj)


def require_same_subsystems(value: object, dims: Dims, what: str) -> None:
    """Raise a ValueError if `value` is a Qobj that divides the whole space in another way.

    The Qobj's `dims` may join neighbouring sites or split one, as a flat [6] does on [3, 2], since
    the basis is then the same. Anything that is not a Qobj on the whole space passes.

    Args:
        dims: The dimensions of the model's sites.
        what: The name of `value`, for the message.
    """
    for side in value.dims if is_qobj(value) else ():
        own = np.ravel(side).tolist()
        if dimension(own) != dimension(dims):
            continue
        own_cuts, cuts = (set(accumulate(map(int, d), mul, initial=1)) for d in (own, dims))
        if not (own_cuts <= cuts or cuts <= own_cuts):
            raise ValueError(
                f"The {what} has the dims {own}, and the model has {[*map(int, dims)]}. Give "
                "qutip.tensor its factors in the model's order, or reorder them with Qobj.permute."
            )


def sparse_matrix(qobj: qutip.Qobj) -> sparse.csr_matrix:
    """Return the matrix of a Qobj in SciPy's CSR format."""
    return qobj.to("csr").data_as("csr_matrix")


def _read_netket(operator: nk.operator.AbstractOperator) -> Strings:
    kinds = nk.operator
    dims = operator.hilbert.shape
    if isinstance(operator, kinds.LocalOperatorJax | kinds.LocalOperatorNumba):
        terms = zip(operator.operators, operator.acting_on, strict=True)
        constant = Strings(dims, {(): complex(operator.constant)})
        return add(dims, [constant, *(Strings.from_matrix(m, sites, dims) for m, sites in terms)])
    if isinstance(operator, kinds.PauliStringsJax | kinds.PauliStringsNumba):
        strings = (
            tuple((site, "IXYZ".index(letter)) for site, letter in enumerate(word) if letter != "I")
            for word in operator.operators
        )
        return Strings.collect(dims, zip(strings, map(complex, operator.weights), strict=True))
    if isinstance(operator, kinds.IsingJax | kinds.IsingNumba):
        # Its `to_local_operator` fails for h = 0, and is slow on large lattices.
        # The operator may hold h = 0 as a placeholder, which only NumPy can convert.
        field = -complex(np.asarray(operator.h))
        fields = [(((site, 1),), field) for site in range(operator.hilbert.size)]
        edges = np.sort(np.reshape(operator.edges, (-1, 2))).tolist()
        bonds = [(((i, 3), (j, 3)) if i != j else (), complex(operator.J)) for i, j in edges]
        return Strings.collect(dims, [*fields, *bonds])
    if isinstance(operator, kinds.BoseHubbardJax | kinds.BoseHubbardNumba):
        return _read_bose_hubbard(operator)
    if isinstance(operator, kinds.SumOperator):
        parts = zip(operator.operators, operator.coefficients, strict=True)
        return add(dims, (_read_netket(part) * factor for part, factor in parts))
    if isinstance(operator, kinds.ProductOperator):
        factors = (_read_netket(factor) for factor in operator.operators)
        return reduce(Strings.__matmul__, factors) * operator.coefficient
    if isinstance(operator, kinds.EmbedOperator):
        offset = sum(space.size for space in operator.hilbert.subspaces[: operator.subspace])
        inner = _read_netket(operator.operator).terms
        return Strings(dims, {tuple((i + offset, a) for i, a in s): c for s, c in inner.items()})
    if isinstance(operator, kinds.Adjoint):
        return _read_netket(operator.parent).adjoint()
    if isinstance(operator, kinds.Transpose):
        return _read_netket(operator.parent).transpose()
    if isinstance(operator, kinds.Squared):
        parent = _read_netket(operator.parent)
        return parent.adjoint() @ parent
    if hasattr(operator, "to_dense") and dimension(dims) <= _LARGEST_OPAQUE:
        return Strings.from_matrix(np.asarray(operator.to_dense()), range(len(dims)), dims)
    if hasattr(operator, "to_local_operator"):
        return _read_netket(_checked_conversion(operator))
    raise TypeError(
        f"A {type(operator).__name__} does not show its local terms. "
        "Write it as a nk.operator.LocalOperator."
    )


def _read_bose_hubbard(operator: nk.operator.AbstractOperator) -> Strings:
    """Read a BoseHubbard from its parameters, since `to_local_operator` loses V where J = 0."""
    u, v, j, mu = (complex(np.asarray(getattr(operator, name))) for name in ("U", "V", "J", "mu"))
    dim = operator.hilbert.shape[0]
    b, n = np.diag(np.sqrt(np.arange(1, dim)), k=1), np.diag(np.arange(dim))
    site = Strings.from_matrix(u / 2 * (n @ n - n) - mu * n, [0], (dim,))
    bond = Strings.from_matrix(
        v * np.kron(n, n) - j * (np.kron(b, b.T) + np.kron(b.T, b)), [0, 1], (dim, dim)
    )
    edges = np.sort(np.reshape(operator.edges, (-1, 2))).tolist()
    if any(first == second for first, second in edges):
        raise ValueError("The graph of a BoseHubbard joins a site to itself. Remove that edge.")
    placed = [*((site, [i]) for i in range(operator.hilbert.size)), *((bond, e) for e in edges)]
    terms = (
        (tuple((on[k], a) for k, a in s), c) for part, on in placed for s, c in part.terms.items()
    )
    return Strings.collect(operator.hilbert.shape, terms)


def _checked_conversion(operator: nk.operator.AbstractOperator) -> nk.operator.AbstractOperator:
    """Return `to_local_operator()`, after comparing a few random rows with the operator's own."""
    local = operator.to_local_operator()
    states = operator.hilbert.random_state(jax.random.key(0), 8)
    waves = np.random.default_rng(0).normal(size=operator.hilbert.size)
    own, converted = (
        np.sum(elements * np.exp(1j * (np.asarray(rows) @ waves)), axis=1)
        for rows, elements in (o.get_conn_padded(states) for o in (operator, local))
    )
    if np.abs(own - converted).max() > 1e-6 * np.abs(own).max():
        raise ValueError(
            f"`to_local_operator` of a {type(operator).__name__} differs from the operator's own "
            "matrix elements. Write it as a nk.operator.LocalOperator."
        )
    return local
