"""Sites that are coupled to very many others."""

from itertools import combinations

import netket as nk
import numpy as np
import pytest
from helpers import free_precession
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmax
from scipy.spatial.distance import pdist, squareform

import netket_vmcs as vmcs
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.methods.cumulants.hierarchy import reach
from netket_vmcs.methods.cumulants.hierarchy.table import Table
from netket_vmcs.methods.cumulants.strings.keys import LETTER_BITS, encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group

OPTIONS = {"show_progress": False, "ansatz": "cumulants"}


def power_law(n, power, total, seed=0, gamma=1.0):
    """σz σz on a ragged chain, with couplings that add up to `total` for a site; and those."""
    rng, hi = np.random.default_rng(seed), nk.hilbert.Spin(1 / 2, n)
    bonds = pdist((np.arange(n) + rng.uniform(-0.1, 0.1, n))[:, None]) ** -power
    bonds *= rng.uniform(0.8, 1.2, len(bonds)) * total * n / 2 / bonds.sum()
    words = ["".join("IZ"[i in pair] for i in range(n)) for pair in combinations(range(n), 2)]
    jumps = [sigmam(hi, i) for i in range(n) if gamma]
    return vmcs.Lindbladian(nk.operator.PauliStrings(hi, words, bonds), jumps), squareform(bonds)


def each_x(lind, times, tol, **options):
    hi = lind.hilbert.physical
    obs = {i: sigmax(hi, i) for i in range(hi.size)}
    result = vmcs.solve(lind, [1, 0, 0], times, obs, tol, **OPTIONS | options)
    return result, np.array([*result.expect.values()])


@pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
@pytest.mark.parametrize(("power", "total"), [(6, 0.8), (1, 0.5)])
def test_following_a_few_terms_loses_nothing(power, total, monkeypatch):
    (lind, bonds), times = power_law(18, power, total), np.linspace(0, 3, 13)
    result, values = each_x(lind, times, 2e-3)
    assert np.abs(values - free_precession(bonds, times).real).max() < 2e-3
    monkeypatch.setitem(vars(TUNING), "followed_couplings", np.inf)
    whole, _ = each_x(lind, times, 2e-3)
    assert len(whole.runs) == len(result.runs)
    assert result.largest_error == pytest.approx(whole.largest_error, rel=0.3)


@pytest.mark.slow
def test_many_small_errors_of_one_sign_are_in_the_estimate():
    """Doubling the set adds a sliver of the triples, so that runs agree and are wrong together."""
    (lind, bonds), times = power_law(40, 0, 3.3, gamma=0), np.linspace(0, 1, 6)
    with pytest.warns(vmcs.AccuracyWarning, match="estimated error"):
        result, values = each_x(lind, times, 3e-2, max_parameters=16000)
    exact = np.cos(2 * bonds[..., None] * times).prod(axis=1)
    assert 3e-2 < np.abs(values - exact).max() < result.largest_error


@pytest.mark.slow
def test_components_count_the_errors_of_many_neighbours_too():
    (lind, bonds), times = power_law(20, 0.3, 1.5), np.linspace(0, 1, 5)
    with pytest.warns(vmcs.AccuracyWarning, match="estimated error"):
        result, values = each_x(lind, times, 1e-3, ansatz="coherent", max_parameters=800)
    error = np.abs(values - free_precession(bonds, times).real).max()
    assert error < result.largest_error < 20 * error


@settings(max_examples=6)
@given(st.integers(0, 1000), st.floats(0, 6), st.integers(14, 30))
def test_the_links_that_are_followed_do_not_grow_with_the_sites(seed, power, n):
    rng, lattice = np.random.default_rng(seed), Lattice(Group.of(None, n), [2] * n)
    sites = np.array([rng.permutation(n)[:3] for _ in range(300)])
    strings = StringSet.of_means(lattice).including(encode(sites, rng.integers(1, 4, sites.shape)))
    table = Table(lattice, as_model(power_law(n, power, 1, seed)[0]).pieces, np.ones(3 * n, bool))
    entry_size = np.abs(table.coefficients(table.packed[0], rng.uniform(-0.5, 0.5, 3 * n)))
    found = reach.Reach.of(strings, table, entry_size, rng.lognormal(size=len(strings)))

    on_sites = found.strengths[table.entries.touching].reshape(n, n)
    links = on_sites[strings.codes[3 * n :, :3] >> LETTER_BITS]
    followed = links >= found.faintest[3 * n :, None, None]
    assert followed.sum(axis=2).mean() == pytest.approx(1 + TUNING.followed_couplings, rel=0.15)
    assert not found.faintest[: 3 * n].any() and 0 < found.share <= 1


def test_a_drivers_residual_counts_the_terms_that_it_passes_over(monkeypatch):
    lind, residuals = power_law(20, 0.5, 1)[0], []
    state = vmcs.VMCSState(
        lind.hilbert.physical, None, [1, 0, 0], ansatz="cumulants", n_strings=2000
    )
    vmcs.TDVP(lind, state).run(1.0, show_progress=False)
    for many in (12, np.inf):
        monkeypatch.setitem(vars(TUNING), "many_couplings", many)
        ansatz = state.core.ansatz
        residuals.append(
            CumulantEquations(as_model(lind), ansatz).residuals(1, ansatz.flat()).residual
        )
    assert residuals[0] != residuals[1] == pytest.approx(residuals[0], rel=0.5)
