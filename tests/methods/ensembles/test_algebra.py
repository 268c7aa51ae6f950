"""The operators on `Ensembles`, and the parts of their methods, against matrices on all sites."""

import netket as nk
import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import netket_vmcs as vmcs
from comparisons.ensembles import SPIN, ListedSites, atoms, laser
from netket_vmcs.methods.ensembles.charges import Charges
from netket_vmcs.methods.ensembles.components import _drift_and_diffusion
from netket_vmcs.methods.ensembles.dicke import DickeStates
from netket_vmcs.methods.ensembles.hierarchy import MomentTable, n_moments
from netket_vmcs.methods.ensembles.kinds import Kinds
from netket_vmcs.operators.reading.models import read_model

SEEDS = st.integers(0, 10**6)


def spaces(kinds):
    ours = vmcs.Ensembles([(nk.hilbert.Spin((dim - 1) / 2), count) for dim, count in kinds])
    return ours, ListedSites(*map(list, zip(*kinds, strict=True)))


def matrix(rng, dim):
    return rng.normal(size=(dim, dim, 2)) @ [1, 1j] / dim


def by_kinds(model):
    read = read_model(model)
    dims = tuple(int(space.shape[0]) for space in read.hilbert.spaces)
    kinds = Kinds(read.hilbert.counts, dims, tuple(read.hilbert.kind_of_site))
    return kinds, kinds.generator(read.pieces[0])


@given(SEEDS, st.sampled_from([[(2, 6)], [(2, 3)], [(2, 5), (3, 1)], [(3, 2), (2, 2)]]))
def test_a_polynomial_has_the_mean_of_its_matrix(seed, kinds):
    def polynomial(space):
        rng = np.random.default_rng(seed)
        order = rng.integers(len(kinds), size=4)
        a, b, c, d = (space.sum(matrix(rng, kinds[kind][0]), kind) for kind in order)
        return (a * b.dag() - 2j) * (1 - c) @ d / 3 + np.float64(0.5) * (-a) ** 2

    ours, listed = spaces(kinds)
    start = [qutip.rand_dm(dim, seed=seed + dim) for dim, _ in kinds]
    model = vmcs.Lindbladian(0 * ours.sum(np.eye(kinds[0][0]), 0))
    expected = qutip.expect(polynomial(listed), listed.product(start))
    for ansatz in ("exact", "cumulants"):
        result = vmcs.solve(model, start, [0], {"p": polynomial(ours)}, ansatz=ansatz)
        assert result.expect["p"][0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
def test_a_jump_that_is_a_product_counts_the_sites_that_are_not_listed(ansatz):
    def parts(space):
        rng = np.random.default_rng(0)
        a, b, c = (space.sum(matrix(rng, 2), 0) / 3 for _ in range(3))
        jumps = [a * b + 0.5, a * space.sum(matrix(rng, 2), 1), *space.each(matrix(rng, 2), 0)]
        return a * b * c + (a * b * c).dag(), jumps, {"a": a, "bc": b * c}

    ours, listed = spaces([(2, 5), (2, 1)])
    start, times = [qutip.rand_dm(2, seed=seed) for seed in (1, 2)], [0, 0.3, 1]
    hamiltonian, jumps, obs = parts(listed)
    exact = qutip.mesolve(hamiltonian, listed.product(start), times, jumps, e_ops=obs).e_data
    hamiltonian, jumps, obs = parts(ours)
    result = vmcs.solve(
        vmcs.Lindbladian(hamiltonian, jumps), start, times, obs, 1e-4, ansatz=ansatz
    )
    assert result.converged
    for name, values in exact.items():
        np.testing.assert_allclose(result.expect[name], values, atol=2e-5)


@given(st.integers(1, 30), st.booleans())
def test_the_dicke_states_are_counted_as_they_are_listed(count, has_all_spins):
    states = DickeStates(count, has_all_spins)
    charges, sizes = states.charges()
    assert [len(states.labels_with(charge)) for charge in charges] == sizes.tolist()
    assert sizes.sum() == np.sum((states.spins + 1) ** 2)


@given(st.integers(1, 5), st.integers(1, 4))
def test_the_moments_are_counted_as_they_are_listed(count, order):
    given = ((count, 1, 7), (2, 3, 2), order)
    assert n_moments(*given) == len(MomentTable(*given))


def test_the_sectors_are_those_of_excitations_or_of_parity():
    _, lowering, z = atoms(10)
    steps = np.outer(np.arange(-3, 4), [1, -1])
    for hamiltonian, n_sectors in [
        (z, 7),
        ((lowering + lowering.H) ** 2, 2),
        (lowering + lowering.H, 1),
    ]:
        kinds, terms = by_kinds(vmcs.Lindbladian(hamiltonian, [lowering]))
        assert len(np.unique(Charges.of(kinds, [terms]).sector(steps), axis=0)) == n_sectors


@given(SEEDS)
def test_the_divergence_is_that_of_the_diffusion(seed):
    rng, (space, _) = np.random.default_rng(seed), spaces([(2, 7), (3, 5)])
    jump = space.sum(matrix(rng, 2), 0) + space.sum(matrix(rng, 3), 1)
    kinds, terms = by_kinds(vmcs.Lindbladian(jump.dag() * jump, [jump]))
    x = rng.normal(size=11) / 3
    up, down = (_drift_and_diffusion(kinds, terms, x + h * np.eye(11))[1] for h in (1e-5, -1e-5))
    divergence = _drift_and_diffusion(kinds, terms, x[None])[2][0]
    np.testing.assert_allclose(np.einsum("bab->a", up - down) / 2e-5, divergence, atol=1e-7)


def test_nothing_that_is_built_grows_with_the_number_of_sites():
    few, many = (read_model(laser(n)[0]) for n in (10, 10**9))
    assert few.hilbert.size == many.hilbert.size and few.supports == many.supports


def test_bad_input_names_its_cause():
    space, lowering, z = atoms(100)
    two = vmcs.Ensembles([(SPIN, 5), (nk.hilbert.Fock(3), 1)])
    model, each = vmcs.Lindbladian(z, [lowering]), space.each(qutip.sigmam())
    both = vmcs.Lindbladian(two.sum(np.eye(2), 0))
    state = vmcs.solve(model, [1, 0, 0], [0], {"z": z}, ansatz="cumulants").state
    on_a_site = nk.operator.spin.sigmaz(nk.hilbert.Spin(1 / 2, 4), 0)
    refusals = {
        "list of pairs": lambda: vmcs.Ensembles(SPIN),
        "space of one site": lambda: vmcs.Ensembles([(nk.hilbert.Spin(1 / 2, 3), 5)]),
        "whole number": lambda: vmcs.Ensembles([(SPIN, 1e6)]),
        "from 0 to 1": lambda: two.sum(qutip.sigmaz()),
        r"shape \(4, 4\)": lambda: two.sum(qutip.sigmaz(), 1),
        "NaN": lambda: space.sum(np.full((2, 2), np.nan)),
        "space.sum": lambda: lowering * qutip.sigmaz(),
        "one space": lambda: lowering + atoms(99)[1],
        "up to 4 sums": lambda: z**5,
        "up to 2 sums": lambda: vmcs.steadystate(vmcs.Lindbladian(None, [lowering**3])),
        "flat list": lambda: vmcs.Lindbladian(z, [each]),
        "correlates": lambda: vmcs.Lindbladian(z, [lowering, *each], [[1, 0.5], [0.5, 1]]),
        "not Hermitian": lambda: vmcs.steadystate(vmcs.Lindbladian(lowering)),
        "Build it from": lambda: vmcs.steadystate(model, {"z": qutip.sigmaz()}),
        "same Hilbert space": lambda: vmcs.steadystate(model, {"z": on_a_site}),
        "one for each kind": lambda: vmcs.solve(model, qutip.ghz_state(4), [0, 1]),
        "For kind 1": lambda: vmcs.solve(both, qutip.basis(2, 0), [0, 1]),
        "initial state acts on": lambda: vmcs.solve(laser(99)[0], state, [0, 1]),
        "does not take Ensembles": lambda: vmcs.steadystate(model, ansatz="mps"),
        "follow the dynamics": lambda: vmcs.steadystate(model, ansatz="coherent"),
        "Use ansatz='auto'": lambda: vmcs.steadystate(laser(10**6)[0], ansatz="exact"),
        "`backend` needs": lambda: vmcs.solve(model, None, [0, 1], backend="jax"),
        "`symmetries` needs": lambda: vmcs.steadystate(model, symmetries=[[0, 1, 2, 3]]),
        "vmcs.gap needs": lambda: vmcs.gap(model),
        "differentiable needs": lambda: vmcs.differentiable(
            [model, (z, lambda t, p: p)], None, [0, 1], params=1.0
        ),
        "driver needs": lambda: vmcs.TDVP(model, state),
        "qutip.mesolve needs": lambda: vmcs.reference.mesolve(model, None, [0, 1]),
        "`sample` needs": state.sample,
        "matrix needs": state.to_matrix,
        "purity needs": state.purity,
        "quantities.squeezing": state.spin_squeezing,
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
