import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import pytest
from helpers import TIMES, ising, random_state

import netket_vmcs as vmcs

STATE = random_state(nk.hilbert.Spin(1 / 2, 9))


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    plt.gcf().canvas.draw()
    plt.close("all")


def test_dynamics_draws_values_bands_and_a_reference():
    result = vmcs.Result(TIMES, {"x": np.cos(TIMES)}, {"x": 0.1 + 0 * TIMES}, True, STATE)
    exact = vmcs.reference.Reference("mesolve", TIMES, {"x": np.sin(TIMES)}, {"x": 0 * TIMES})
    ax = vmcs.plot.dynamics(result, exact)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.cos(TIMES))
    np.testing.assert_allclose(ax.lines[1].get_ydata().astype(float), np.sin(TIMES))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.1)


def test_sweeps_mark_unconverged_points():
    values, good = np.arange(6.0).reshape(2, 3), np.arange(6).reshape(2, 3) != 5
    grid = {"g": np.array([1, 2]), "V": np.array([3, 4, 5])}
    ax = vmcs.plot.sweep(vmcs.SweepResult(grid, None, {"x": values}, {"x": values}, good, {}))
    np.testing.assert_array_equal(ax.collections[0].get_array(), values.T)
    assert ax.lines[0].get_xydata().tolist() == [[2, 5]]
    line = vmcs.SweepResult({"V": grid["V"]}, None, {"x": values[1]}, {"x": values[0]}, good[1], {})
    assert vmcs.plot.sweep(line).lines[1].get_xydata().tolist() == [[5, 5]]


def test_correlation_maps_and_the_sphere():
    expected = STATE.correlations(connected=True)[0, 1:, 0, 0]
    matrix = vmcs.plot.correlations(STATE, axis="x").images[0].get_array()
    lattice = vmcs.plot.correlations(STATE, nk.graph.Square(3), axis="x").collections[0].get_array()
    np.testing.assert_allclose([matrix[0, 1:], lattice[1:]], [expected] * 2)
    peak = (1 + np.linalg.norm(STATE.magnetization()[2])) / (4 * np.pi)
    assert vmcs.plot.husimi(STATE, 2).figure.axes[1].get_ylim()[1] == pytest.approx(peak, rel=1e-3)


def test_spectra_are_curves_or_a_map():
    rows = [np.cos(k * TIMES) for k in range(7)]
    one = vmcs.Result(None, rows[1], 0 * TIMES, True, STATE, omegas=TIMES)
    np.testing.assert_allclose(vmcs.plot.spectrum(one).lines[0].get_xydata().T, [TIMES, rows[1]])
    many = vmcs.Result(None, rows, rows, True, STATE, omegas=TIMES)
    np.testing.assert_allclose(vmcs.plot.spectrum(many).collections[0].get_array().T, rows)
    with pytest.raises(TypeError, match="spectra"):
        vmcs.plot.spectrum(vmcs.Result(TIMES, rows, rows, True, STATE))


def test_a_local_observable_is_drawn_on_its_sites():
    graph, values = nk.graph.Square(3), STATE.magnetization()[:, 0]
    dots = vmcs.plot.lattice(STATE, graph, axis="x").collections[0]
    np.testing.assert_allclose(dots.get_array(), values)
    np.testing.assert_allclose(dots.get_offsets(), graph.positions)
    line = vmcs.plot.lattice(values, nk.graph.Chain(9)).lines[0]
    np.testing.assert_allclose(line.get_ydata(), values)
    with pytest.raises(ValueError, match="each site"):
        vmcs.plot.lattice(values[1:], graph)


def test_dynamics_takes_the_keywords_of_matplotlib():
    result = vmcs.solve(ising(3), [1, 0, 0], [0, 1], show_progress=False)
    ax = vmcs.plot.dynamics(result, color="k", linestyle="--")
    assert {(line.get_color(), line.get_linestyle()) for line in ax.lines} == {("k", "--")}
