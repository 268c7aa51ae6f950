"""Results show as tables in a notebook."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, space
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmap, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.solving.tables import with_error

QUIET = {"show_progress": False}
LIND = ising(3, g=0)
DOWN, UP = sigmam(space(LIND), 0), sigmap(space(LIND), 0)


def shown(result):
    """The caption, and the text of each row's cells."""
    table = ElementTree.fromstring(result._repr_html_())
    return table.findtext("caption"), [[c.text for c in row] for row in table.iter("tr")]


def number(cell):
    return complex(cell.split(" ±")[0].replace("i", "j"))


@given(st.complex_numbers(max_magnitude=1e9), st.floats(0, 1e6))
def test_a_value_is_written_to_well_within_its_error(value, error):
    slack = max(error, 1e-4 * abs(value), 1e-12) / 10
    assert abs(number(with_error(value, error)) - value) <= slack


def test_dynamics_show_their_last_values_and_how_far_they_hold():
    result = vmcs.solve(LIND, [0, 0, 1], TIMES, {"<z>": sigmaz(space(LIND), 0)}, **QUIET)
    caption, (header, row) = shown(result)
    assert caption == "Converged, by 'exact'." and header[1] == "value at t = 3"
    assert row[0] == "<z>" and number(row[1]) == pytest.approx(2 * np.exp(-3) - 1, abs=1e-3)
    assert row[3] == "time steps"
    failed = replace(result, converged=False, converged_until=1.5, error={"<z>": TIMES + np.inf})
    caption, (_, row) = shown(failed)
    assert caption.startswith("Not converged") and "t = 1.5" in caption and "unknown" in row[1]


def test_every_kind_of_result_has_a_table():
    decay = (qutip.qzero(2), qutip.basis(2, 0), [0, 1], [qutip.sigmam()])
    for result, value in [
        (vmcs.steadystate(LIND, **QUIET), -1),
        (vmcs.gap(LIND, **QUIET), 0.5),
        (vmcs.spectrum(ising(3, g=0, V=0), [1, 0], DOWN, UP, **QUIET), 4),
        (vmcs.correlation(LIND, [0, 1], [DOWN], [UP], **QUIET), np.exp(-0.5 + 2j)),
        (vmcs.mesolve(*decay, {"up": qutip.basis(2, 0)}), np.exp(-1)),
    ]:
        assert number(shown(result)[1][-1][1]) == pytest.approx(value, abs=2e-3)
    assert shown(result)[1][-1][0] == "up"
    assert len(shown(vmcs.mesolve(*decay))[1]) == 1
    assert shown(vmcs.mesolve(*decay, [lambda t, state: "text"]))[1][-1][1] == "no number"


def test_a_sweep_has_a_row_for_each_point_and_a_long_table_says_what_it_leaves_out():
    rates = {"gamma": [1.0, 2.0]}
    options = {"times": [0, 1], "initial_state": [0, 0, 1], **QUIET}
    result = vmcs.sweep(lambda gamma: ising(3, g=0, gamma=gamma), rates, **options)
    caption, (header, *rows) = shown(result)
    assert caption.startswith("2 of 2") and header == ["gamma", "x", "y", "z", "converged"]
    values = [number(row[3]) for row in rows]
    np.testing.assert_allclose(values, 2 * np.exp([-1, -2]) - 1, atol=1e-3)
    many = {k: sigmaz(space(LIND), 0) for k in range(30)}
    caption, rows = shown(vmcs.steadystate(LIND, many, **QUIET))
    assert "6 of 30 rows" in caption and rows[-1][0] == "29"
