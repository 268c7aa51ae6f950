"""What earlier releases have pickled still opens."""

import pickle
from pathlib import Path

import numpy as np
from helpers import TIMES, ising, largest_difference

import netket_vmcs as vmcs


def test_results_pickled_by_the_second_release_open():
    """They are of the paper's model on a ring of 3, from +x."""
    path = Path(__file__).parent / "data" / "release_2.pickle"
    results, by_qutips_call, swept, start = pickle.loads(path.read_bytes())
    exact = vmcs.reference.mesolve(ising(3), start, TIMES)
    assert [result.ansatz for result in results] == ["coherent", "cumulants", "exact"]
    for result in results:
        assert largest_difference(result.expect, exact.expect) < 1e-3
        np.testing.assert_allclose(result.state.to_matrix(), exact.state.full(), atol=1e-3)
        assert (result.error_parts, result.choice) == ({}, "")
    np.testing.assert_allclose(by_qutips_call.expect[0], np.cos(2 * TIMES), atol=1e-5)
    np.testing.assert_allclose(swept.expect["x"][0], exact.expect["x"], atol=1e-3)
