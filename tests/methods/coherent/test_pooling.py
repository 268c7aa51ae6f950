"""The average of runs and its errors, on made-up runs whose truth is known."""

import netket as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmaz

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods.coherent.pooling import Pool
from netket_vmcs.numerics.averaging import Summary
from netket_vmcs.operators.reading.operators import read_observables
from netket_vmcs.operators.symmetry.group import Group

HILBERT = nk.hilbert.Spin(1 / 2, 1)
THREE_Z = Observables(
    [*read_observables({"z": 3 * sigmaz(HILBERT, 0)}, HILBERT).values()], Group.of(None, 1)
)


def pooled(means, drifts, scatter=0.0, trends=0.0, n_sites=1):
    """The value of 3 σz and its errors, from runs that have these means of σz."""
    pool = Pool(n_sites)
    for mean, drift, trend in np.broadcast(means, drifts, trends):
        pool.add(Summary(*np.outer([mean, scatter, trend], [1, 0])), drift)
    value = 3 * pool.mean[:1]
    return value.item(), {part: e.item() for part, e in pool.errors(THREE_Z, value).items()}


@given(st.integers(0, 1000))
def test_the_sampling_error_is_two_and_a_half_standard_errors_of_unequal_runs(seed):
    rng = np.random.default_rng(seed)
    drifts = rng.uniform(0.1, 0.4, 400)
    value, errors = pooled(rng.normal(0.5, drifts / 10), drifts)
    standard_error = 3 / np.sqrt(np.sum((10 / drifts) ** 2))
    assert errors["sampling"] == pytest.approx(2.5 * standard_error, rel=0.15)
    assert abs(value - 1.5) < 4 * standard_error


def test_runs_that_agree_by_chance_keep_the_error_that_their_scatter_gives():
    errors = [pooled([0.5] * n, 0.1, scatter=0.01)[1]["sampling"] for n in (1, 4)]
    assert errors == pytest.approx([0.0375, 0.01875])


def test_steady_runs_that_agree_by_chance_cover_the_spread_between_seeds_of_a_large_lattice():
    """Two runs on 6×6 XYZ at Jy = 1.2. Ten runs with other seeds had a mean of −0.4962."""
    value, errors = pooled([-0.5023, -0.5053], [0.148, 0.123], scatter=0.004, n_sites=36)
    assert abs(value + 3 * 0.4962) < errors["sampling"] < 3 * 0.01


def test_a_trend_counts_only_if_the_runs_share_it():
    shared, opposed = (pooled(0.5, 0.1, 0.01, [0.02, sign * 0.02] * 2)[1] for sign in (1, -1))
    assert shared["steady state"] == pytest.approx(0.045) and opposed["steady state"] == 0


def test_a_run_without_drift_is_exact_and_outweighs_the_others():
    assert pooled([0.4, 0.5], [0.1, 0.0])[0] == pytest.approx(1.5)
