"""Calls that start from an earlier result: loops of legs, quenches, and files in between."""

import json
import pickle
import re
import warnings
from dataclasses import replace

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, largest_difference, on_site, qobjs, space, spins
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods.interface import TooLate
from netket_vmcs.operators.legs import Leg, joined, legs_from_record, legs_to_record
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.solving import solver

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
SAMPLED = {"ansatz": "trajectories", **QUIET}
ONE, TWO = nk.hilbert.Spin(1 / 2, 1), nk.hilbert.Spin(1 / 2, 2)
DECAY = vmcs.Lindbladian(None, [0.1**0.5 * sigmam(TWO, i) for i in range(2)])


def was_solved_again(result):
    return "was solved for again" in result.choice


def through_a_file(state, folder):
    state.save(folder / "state")
    return vmcs.VMCSState.load(folder / "state")


def without_past(state, folder):
    """Return the state as a release without format 4 would have saved it."""
    state.save(folder / "state")
    record = dict(np.load(folder / "state"))
    header = json.loads(str(record["header"]))
    own = json.loads(header["settings"])
    new = ("past", "earlier", "estimate", "lineage")
    own = {key: value for key, value in own.items() if key not in new}
    record["header"] = json.dumps(header | {"settings": json.dumps(own), "version": 3})
    with (folder / "state").open("wb") as file:
        np.savez(file, **{name: x for name, x in record.items() if "twin" not in name})
    return vmcs.VMCSState.load(folder / "state")


def with_field(lind, site):
    field = 1.5 * sigmax(space(lind), site)
    return nk.operator.LocalLiouvillian(lind.hamiltonian + field, lind.jump_operators)


@pytest.mark.parametrize(
    ("ansatz", "after", "tol"),
    [
        ("exact", with_field(ising(6, 1, 3), 1), 1e-5),
        ("cumulants", ising(6, 1, 3), 1e-3),
        ("cumulants", with_field(ising(6, 1, 3), 1), 1e-3),
        ("cumulants", ising(6, 3, 0), 1e-3),
        ("coherent", ising(6, 1, 1), 1e-2),
    ],
    ids=["exact", "kept", "broken", "uncoupled", "coherent"],
)
def test_a_quench_goes_on_from_a_result(ansatz, after, tol):
    before, obs = ising(6, 2, 3), spins(space(after))
    first = vmcs.solve(before, [1, 0, 0], [0, 1], obs, tol, ansatz=ansatz, **QUIET)
    second = vmcs.solve(after, first.state, 1 + TIMES, obs, tol, ansatz=ansatz, **QUIET)
    middle = vmcs.reference.mesolve(before, [1, 0, 0], [0, 1], rtol=1e-9, atol=1e-11).state
    start = vmcs.solve(before, [1, 0, 0], [0, 1], tol=1e-7, ansatz="exact", **QUIET).state
    assert (start.to_qobj() - middle).norm() < 1e-6
    exact = vmcs.reference.mesolve(after, start, TIMES, obs).expect
    assert second.converged and largest_difference(second.expect, exact) < tol


@pytest.mark.parametrize(
    ("graph", "n_legs"),
    [(nk.graph.Chain(36), 10), pytest.param(nk.graph.Square(6), 50, marks=pytest.mark.slow)],
    ids=["ring", "square"],
)
def test_short_legs_keep_the_correlations_that_later_ones_need(graph, n_legs):
    hilbert, degree = nk.hilbert.Spin(1 / 2, 36), len(graph.adjacency_list()[0])
    jumps = [0.1**0.5 * sigmaz(hilbert, i) for i in graph.nodes()]
    lind = vmcs.Lindbladian(nk.operator.Ising(hilbert, graph, h=0, J=0.25), jumps)
    state = [1, 0, 0]
    for t in np.linspace(0, 5, n_legs + 1)[1:]:
        result = vmcs.solve(lind, state, [0, 5 / n_legs], {"x": sigmax(hilbert, 0)}, **QUIET)
        state, exact = result.state, np.exp(-0.2 * t) * np.cos(t / 2) ** degree
        assert result.converged and abs(result.expect["x"][1] - exact) < result.error["x"][1]


def test_legs_of_trajectories_draw_new_numbers_and_mostly_go_on(tmp_path):
    state, n_repeated = [0, 0, 1], 0
    for leg in range(1, 31):
        result = vmcs.solve(DECAY, state, [0, 0.2], tol=0.1, **SAMPLED)
        state = through_a_file(result.state, tmp_path) if leg % 2 else result.state
        n_repeated += was_solved_again(result)
        exact = 2 * np.exp(-0.02 * leg) - 1
        assert result.converged and abs(result.expect["z"][1] - exact) < result.error["z"][1]
    assert 0 < n_repeated < 6


def test_the_points_of_a_sweep_draw_different_numbers():
    options = {"times": [0, 5], "initial_state": [0, 0, 1], **SAMPLED}
    values = vmcs.sweep(lambda _: DECAY, range(6), tol=0.2, **options).expect["z"][:, 1]
    assert len(np.unique(values)) > 3 and np.abs(values - 2 * np.exp(-0.5) + 1).max() < 0.2


@pytest.mark.parametrize("ansatz", ["auto", "trajectories"])
def test_a_state_is_right_in_what_its_own_call_did_not_observe(ansatz, tmp_path):
    obs, tol = {"z": sigmaz(ONE, 0)}, 1e-2 if ansatz == "auto" else 5e-2
    dephasing, pulse = (
        vmcs.Lindbladian(None, [sigmaz(ONE, 0)]),
        vmcs.Lindbladian(-sigmay(ONE, 0) / 2),
    )
    state = vmcs.solve(dephasing, [1, 0, 0], [0, 1], obs, tol, seed=19, **SAMPLED).state
    arguments = ([0, np.pi / 2], obs, tol)
    result = vmcs.solve(pulse, through_a_file(state, tmp_path), *arguments, ansatz=ansatz, **QUIET)
    assert result.converged and abs(result.expect["z"][1] - np.exp(-2)) < result.error["z"][1]
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.solve(
            pulse, without_past(state, tmp_path), *arguments, ansatz=ansatz, **QUIET
        )
    assert abs(result.expect["z"][1] - np.exp(-2)) < result.error["z"][1] < 0.6


def test_legs_that_change_nothing_leave_the_band_as_it_is():
    hilbert, fields = nk.hilbert.Spin(1 / 2, 9), np.linspace(0.5, 2, 9)
    hamiltonian = sum(h * sigmax(hilbert, i) for i, h in enumerate(fields.tolist()))
    lind = vmcs.Lindbladian(hamiltonian, [0.5 * sigmam(hilbert, i) for i in range(9)])
    first = result = vmcs.solve(lind, [0, 0, 1], [0, 1], tol=4e-2, **SAMPLED)
    for _ in range(5):
        result = vmcs.solve(lind, result.state, [0, 1e-6], tol=4e-2, **SAMPLED)
        assert result.converged and not was_solved_again(result)
    for name, values in first.expect.items():
        assert result.expect[name][-1] == pytest.approx(values[-1], abs=1e-4)
        assert result.error[name][-1] == pytest.approx(first.error[name][-1], rel=0.1)


def test_the_steps_error_carries_over_to_other_observables():
    """The total σz is conserved, and so shows nothing of the error of the steps."""
    hilbert, graph = nk.hilbert.Spin(1 / 2, 6), nk.graph.Chain(6, pbc=False)
    lind = vmcs.Lindbladian(nk.operator.Heisenberg(hilbert, graph, sign_rule=False))
    start, total = [[0, 0, 1], [0, 0, -1]] * 3, sum(sigmaz(hilbert, i) for i in range(6)) / 6
    state = vmcs.solve(lind, start, [0, 2], {"z": total}, **SAMPLED).state
    exact = vmcs.reference.mesolve(lind, start, [0, 2], spins(hilbert)).expect
    with pytest.warns(vmcs.AccuracyWarning, match="this expectation value"):
        assert abs(state.expect(sigmaz(hilbert, 0)).mean - exact["z"][1]) > 1e-3
    result = vmcs.solve(lind, state, [2], spins(hilbert), **SAMPLED)
    assert result.converged and abs(result.expect["z"][0] - exact["z"][1]) < 1e-3


@pytest.mark.parametrize(
    ("first", "second"),
    [("cumulants", "cumulants"), ("exact", "cumulants"), ("closure", "trajectories"),
     ("trajectories", "closure"), ("cumulants", "coherent"), ("coherent", "exact")],
)  # fmt: skip
def test_an_echo_may_change_its_ansatz_its_drive_and_its_clock(first, second, tmp_path):
    """The drive's function reads a variable that the loop changes afterwards."""
    lind, tol = ising(4, 0, 3, 0.3), 5e-2 if "trajectories" in (first, second) else 1e-2
    field = sum(sigmay(space(lind), i) for i in range(4))
    state, exact, obs = [1, 0, 0], [1, 0, 0], spins(space(lind))
    for ansatz, size, t0 in [(first, 0.5, 0), (first, 3.0, 7), (second, -1.0, 0)]:
        model = [lind, (field, lambda t: size * np.sin(3 * t))]  # noqa: B023
        times = t0 + np.linspace(0, 0.4, 3)
        result = vmcs.solve(model, state, times, obs, tol, ansatz=ansatz, **QUIET)
        reference = vmcs.reference.mesolve(model, exact, times, obs)
        state, exact = through_a_file(result.state, tmp_path), reference.state
        assert (result.converged, result.ansatz) == (True, ansatz)
        assert largest_difference(result.expect, reference.expect) < tol
        np.testing.assert_array_equal(result.times, times)


@pytest.mark.parametrize("ansatz", ["cumulants", "trajectories"])
def test_a_file_and_a_pickle_change_nothing_in_a_later_call(ansatz, tmp_path):
    lind, options = ising(8), {"tol": 5e-2, "ansatz": ansatz, **QUIET}
    state = vmcs.solve([lind, (ising(8, 1, 0), np.sin)], [1, 0, 0], [0, 0.3], **options).state
    states = [state, through_a_file(state, tmp_path), pickle.loads(pickle.dumps(state))]
    first, *others = (vmcs.solve(lind, each, [0, 0.3], **options) for each in states)
    for other in others:
        assert largest_difference(first.expect, other.expect) < 1e-9
        assert largest_difference(first.error, other.error) < 1e-9


def test_a_damped_lattice_forgets_the_early_part_of_its_past():
    lind, state, lengths = ising(12, 6, 2, 4.0), [1, 0, 0], []
    options = {"tol": 1e-2, "ansatz": "cumulants", **QUIET}
    for _ in range(12):
        result = vmcs.solve(lind, state, [0, 1], **options)
        state = result.state
        lengths += map(float, re.findall(r"The time of (\S+)", result.choice))
    whole = vmcs.solve(lind, [1, 0, 0], [0, 12], **options | {"tol": 1e-4})
    assert result.converged and 0 < max(lengths) <= 3 and len(state.core.past.stages) == 3
    assert all(
        abs(x[1] - whole.expect[a][1]) < result.error[a][1] for a, x in result.expect.items()
    )


def test_a_past_that_takes_too_long_gives_way_to_a_warning(monkeypatch):
    lind, options = ising(12), {"ansatz": "cumulants", **QUIET}
    state = vmcs.solve(lind, [1, 0, 0], [0, 0.2], **options).state
    whole, solve = vmcs.solve(lind, [1, 0, 0], [0, 0.2, 0.4], **options), solver._solve

    def without_time_for_the_past(problem, effort, budget, *others):
        return solve(problem, effort, budget.part(0.0 if problem.n_earlier else 1.0), *others)

    monkeypatch.setattr(solver, "_solve", without_time_for_the_past)
    with pytest.warns(vmcs.AccuracyWarning, match="could not be solved for again"):
        result = vmcs.solve(lind, state, [0, 0.2], **options)
    assert not result.converged and result.converged_until is None
    assert abs(result.expect["x"][1] - whole.expect["x"][2]) < 1e-3


@pytest.mark.parametrize("ansatz", ["cumulants", "mps"])
@pytest.mark.parametrize("limit", [None, 20])
def test_a_past_that_takes_too_long_for_another_ansatz_leaves_the_start(ansatz, limit, monkeypatch):
    lind = ising(12)
    first = vmcs.solve(lind, [1, 0, 0], [0, 0.2], ansatz=ansatz, **QUIET)
    solve = solver._solve

    def without_time_for_the_past(problem, *others):
        if problem.n_earlier:
            raise TooLate
        return solve(problem, *others)

    monkeypatch.setattr(solver, "_solve", without_time_for_the_past)
    with pytest.warns(vmcs.AccuracyWarning, match="ran out at t = 0 of 0.2"):
        result = vmcs.solve(lind, first.state, [0, 0.2], max_parameters=limit, **SAMPLED)
    assert result.expect["x"] == pytest.approx(first.expect["x"][-1:]) and not result.converged


@pytest.mark.parametrize("n_slices", [40, 50])
def test_couplings_that_are_switched_on_and_off_are_not_missed(n_slices):
    """Strings are chosen from a few states of a run, which can all fall where the bonds are off."""
    hilbert = nk.hilbert.Spin(1 / 2, 10)
    bonds = sum(sigmax(hilbert, i) @ sigmax(hilbert, i + 1) for i in range(0, 10, 2))
    field = sum(3 * sigmay(hilbert, i) for i in range(10))

    def is_on(t):
        return float(t * n_slices % 2 < 1 and t < 1)

    model = [(bonds, is_on), (field, lambda t: 1 - is_on(t))]
    obs = {"z": sigmaz(hilbert, 0)}
    result = vmcs.solve(model, [0, 0, 1], [0, 1], obs, 1e-2, ansatz="cumulants", **QUIET)
    x, y, z = (qutip.tensor(s(), qutip.qeye(2)) for s in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
    steps = [x * x.permute([1, 0]), 3 * (y + y.permute([1, 0]))]
    on, off = ((-1j * step / n_slices).expm() for step in steps)
    exact = qutip.expect(z, (off * on) ** (n_slices // 2) * qutip.basis([2, 2]))
    assert result.converged and abs(result.expect["z"][-1] - exact) < 3e-3


def test_a_quench_finds_a_rough_steady_state_again():
    before, after = ising(7, 2, 3), ising(7, 1, 3)
    rough = vmcs.steadystate(before, tol=3e-2, ansatz="cumulants", **QUIET).state
    exact = vmcs.steadystate(before, tol=1e-6, ansatz="exact", **QUIET).state
    results = [
        vmcs.solve(after, rough, [0, 1], tol=2e-3, ansatz="cumulants", **QUIET),
        vmcs.solve(after, exact, [0, 1], ansatz="exact", **QUIET),
    ]
    assert results[0].converged and largest_difference(*(r.expect for r in results)) < 2e-3


def test_a_state_without_a_past_adds_its_error_to_that_of_the_call(tmp_path):
    with pytest.warns(vmcs.AccuracyWarning):
        options = {"max_parameters": 10, "ansatz": "cumulants", **QUIET}
        rough = vmcs.solve(ising(20), [1, 0, 0], [0, 2], **options)
    with pytest.warns(vmcs.AccuracyWarning, match="that it starts from"):
        result = vmcs.solve(ising(20, 1), without_past(rough.state, tmp_path), [0, 1], **QUIET)
    parts = {part: errors["x"][1] for part, errors in result.error_parts.items()}
    assert parts["start"] >= rough.error["x"][-1] and parts["truncation"] > 0
    assert result.error["x"][1] >= parts["start"] + parts["truncation"]


def test_a_state_that_a_driver_has_moved_is_not_taken_back_to_its_past():
    lind = ising(3)
    state = vmcs.solve(lind, [1, 0, 0], [0, 1], ansatz="cumulants", **QUIET).state
    vmcs.TDVP(lind, state, t0=1).run(1, **QUIET)
    result = vmcs.solve(lind, state, [2, 3], tol=1e-2, **QUIET)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], [0, 2, 3]).expect
    assert largest_difference(result.expect, {a: x[1:] for a, x in exact.items()}) < 1e-3


def test_mesolve_goes_on_from_a_state():
    lind = ising(5)
    hamiltonian, *jumps = qobjs(lind.hamiltonian, *lind.jump_operators)
    e_ops = [on_site(qutip.sigmaz(), 0, 5), lambda t, rho: rho.ptrace(0)[0, 0].real]
    with warnings.catch_warnings(action="ignore"):
        state = vmcs.solve(lind, None, [0, 1], max_parameters=10, ansatz="cumulants", **QUIET).state
    result = vmcs.mesolve(hamiltonian, state, [1, 1.5, 2], jumps, e_ops)
    exact = qutip.mesolve(
        hamiltonian, qutip.basis([2] * 5, [1] * 5), [0, 1, 1.5, 2], jumps, e_ops=e_ops
    )
    np.testing.assert_allclose(result.expect, np.array(exact.expect)[:, 1:], atol=1e-4)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_saved_legs_join_into_the_models_that_they_were_made_from(seed):
    rng, lind, start, legs, models = np.random.default_rng(seed), ising(3), 0.0, [], []
    field, (frequency, edge) = sigmax(space(lind), 1), rng.uniform(0.2, 0.8, 2).tolist()
    kinds = [
        lind,
        ising(3, 0.5),
        [lind, (field, lambda t: np.cos(20 * frequency * t))],
        [lind, (field, lambda t: float(t > edge))],
        lambda t: ising(3, t * (t > edge)),
    ]
    for kind in rng.choice(5, 3, p=[0.24] * 4 + [0.04]):
        models.append(as_model(kinds[kind], 0.0).sampled_at([0, 1]))
        leg = Leg.of(models[-1], 0.0, 1.0, 1e-8, lambda: None)
        legs.append(replace(leg, duration=rng.uniform(0.5, 1)))
    whole = joined(legs_from_record(*legs_to_record(legs), space(lind)), 0.0)
    assert whole.damping.min() > 0.49 or any(model.function for model in models)
    for leg, model in zip(legs, models, strict=True):
        t = rng.uniform(0, leg.duration)
        found, expected = whole.terms(start + t), model.terms(t)
        assert all(np.abs(found[s] - expected.get(s, 0)).max() < 1e-6 for s in {*found, *expected})
        start += leg.duration


def test_a_fresh_state_is_a_start_for_any_ansatz():
    lind = ising(14)
    fresh = vmcs.VMCSState(space(lind), initial_state=[0, 1, 0])
    results = [vmcs.solve(lind, start, [0, 1], **QUIET).expect for start in (fresh, [0, 1, 0])]
    assert largest_difference(*results) < 1e-12


def test_starts_that_cannot_go_on_are_refused(tmp_path):
    lind = ising(14)
    cumulants, components = (
        without_past(
            vmcs.solve(lind, [1, 0, 0], [0, 0.3], tol=0.05, ansatz=ansatz, **QUIET).state, tmp_path
        )
        for ansatz in ("cumulants", "coherent")
    )
    for call, words in [
        (lambda: vmcs.solve(lind, cumulants, TIMES, ansatz="coherent"), "same `ansatz`"),
        (lambda: vmcs.solve(with_field(lind, 0), components, TIMES), "that both share"),
        (lambda: vmcs.solve(ising(13), cumulants, TIMES), "same space"),
        (lambda: vmcs.VMCSState(space(lind), initial_state=cumulants), "to a driver"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert len(vmcs.find_symmetries(with_field(lind, 0), cumulants)) == 2
