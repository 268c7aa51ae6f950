"""The back end for Pulser, against Pulser's own."""

import doctest
import importlib
import sys
from importlib import metadata

import numpy as np
import pulser
import pytest
from pulser.backend import BitStrings, EmulationConfig, Expectation, Occupation, StateResult
from pulser_simulation import QutipBackendV2, QutipConfig, QutipOperator, QutipState

from comparisons import sequences
from netket_vmcs.pulser import VMCSBackend
from netket_vmcs.pulser.models import Experiment

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")

QUIET = {"show_progress": False}
SEED = 9
"""In the shot of this seed, one of three atoms is badly prepared."""


@pytest.mark.parametrize("name", sequences.FIXED)
def test_a_sequence_agrees_with_pulsers_own_back_end(name):
    sequence, options = sequences.FIXED[name]()
    config = QutipConfig(observables=sequences.observables(name), **options)
    backend = VMCSBackend(sequence, config=config, tol=1e-4, **QUIET)
    ours, theirs = backend.run(), QutipBackendV2(sequence, config=config).run()
    assert (ours.atom_order, ours.total_duration) == (theirs.atom_order, theirs.total_duration)
    for tag, allowed in (("occupation", 1e-3), ("correlation_matrix", 1e-3), ("energy", 2e-2)):
        assert ours.get_result_times(tag) == pytest.approx(theirs.get_result_times(tag))
        np.testing.assert_allclose(getattr(ours, tag), np.real(getattr(theirs, tag)), atol=allowed)
    assert 0 < np.max(backend.errors.occupation) <= 1e-4


@pytest.mark.parametrize("name", sequences.RANDOM)
def test_one_noisy_shot_is_that_of_pulsers_own_back_end(name, monkeypatch):
    sequence, options = sequences.RANDOM[name]()
    config = QutipConfig(observables=[Occupation()], n_trajectories=1, **options)
    draw = Experiment.draw
    monkeypatch.setattr(Experiment, "is_random", False)
    monkeypatch.setattr(Experiment, "draw", lambda self, _: draw(self, np.random.default_rng(SEED)))
    ours = VMCSBackend(sequence, config=config, tol=1e-4, **QUIET).run()
    np.random.seed(np.random.default_rng(SEED).integers(2**32))
    theirs = QutipBackendV2(sequence, config=config).run()
    clean = VMCSBackend(sequence, config=EmulationConfig(observables=[Occupation()]), **QUIET).run()
    np.testing.assert_allclose(ours.occupation, np.real(theirs.occupation), atol=1e-3)
    assert np.abs(np.subtract(ours.occupation, clean.occupation)).max() > 5e-3


def test_noisy_shots_follow_the_closed_form():
    sequence = sequences.started("rydberg_global", columns=2, spacing=40)
    sequence.add(pulser.Pulse.ConstantPulse(400, np.pi / 0.4, 0, 0), "a")
    noise = pulser.NoiseModel(
        amp_sigma=0.15, state_prep_error=0.05, p_false_pos=0.1, p_false_neg=0.2
    )
    observables = [Occupation(), BitStrings(evaluation_times=[0.5, 1], num_shots=100)]
    config = EmulationConfig(observables=observables, noise_model=noise, n_trajectories=30)
    before = np.random.get_state()[1].copy()
    backend = VMCSBackend(sequence, config=config, tol=0.1, **QUIET)
    results = backend.run()
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    excited = 0.95 * (1 - np.array([0, -np.exp(-((0.15 * np.pi) ** 2) / 2)])) / 2
    assert backend.result.n_draws >= 30
    assert np.all(np.abs(results.occupation[0] - excited[1]) < backend.errors.occupation[0])
    for shots, p in zip(results.bitstrings, excited, strict=True):
        assert shots.total() == 3000
        ones = sum(word.count("1") * count for word, count in shots.items()) / 6000
        assert ones == pytest.approx(0.8 * p + 0.1 * (1 - p), abs=0.06)


def test_the_initial_state_an_operator_and_the_order_of_bits():
    sequence = sequences.ramsey()
    states = {"eigenstates": ("r", "g")}
    start = QutipState.from_state_amplitudes(amplitudes={"rgg": 0.6, "rrg": 0.8j}, **states)
    operator = QutipOperator.from_operator_repr(
        n_qudits=3, operations=[(2.0, [({"rg": 1.0}, {1}), ({"rr": 1.0}, {0})])], **states
    )
    observables = [Expectation(operator), BitStrings(evaluation_times=[0.0], num_shots=500)]
    config = QutipConfig(observables=observables, initial_state=start)
    ours = VMCSBackend(sequence, config=config, tol=1e-4, **QUIET).run()
    theirs = QutipBackendV2(sequence, config=config).run()
    assert ours.expectation == pytest.approx(theirs.expectation, abs=1e-3)
    assert ours.bitstrings[0].keys() == {"100", "110"}


def test_a_given_interaction_matrix_replaces_the_registers():
    def occupations(sequence, **options):
        config = EmulationConfig(observables=[Occupation()], **options)
        return VMCSBackend(sequence, config=config, tol=1e-3, **QUIET).run().occupation[0]

    free = occupations(sequences.sweep(), interaction_matrix=np.zeros((3, 3)))
    assert free == pytest.approx(3 * occupations(sequences.sweep(columns=1)), abs=1e-3)


@pytest.mark.slow
def test_an_array_beyond_kets_gives_occupations():
    sequence = sequences.started("rydberg_global", 6, 6, 12)
    sequence.add(pulser.Pulse.ConstantPulse(100, 10, 0, 0), "a")
    backend = VMCSBackend(sequence, config=EmulationConfig(observables=[Occupation()]), **QUIET)
    assert backend.run().occupation[0] == pytest.approx([np.sin(0.5) ** 2] * 36, abs=0.02)
    with pytest.raises(NotImplementedError, match="BitStrings need the kets"):
        VMCSBackend(sequence)
    counts = VMCSBackend(sequence, ansatz="mps", **QUIET).run().final_bitstrings
    share = sum(bits.count("1") * count for bits, count in counts.items()) / (36 * counts.total())
    assert share == pytest.approx(np.sin(0.5) ** 2, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": [StateResult()]}, "StateResult"),
        ({"observables": [Occupation()], "sampling_rate": 0.5}, "sampling_rate"),
        ({"observables": [BitStrings()], "default_evaluation_times": "Full"}, "evaluation_times"),
        ({"observables": [Occupation(one_state="d")]}, "none of 'dd'"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises((NotImplementedError, ValueError), match=message):
        VMCSBackend(sequences.sweep(), config=EmulationConfig(**options))


def test_another_release_of_pulser_gets_a_clear_message(monkeypatch):
    monkeypatch.delitem(sys.modules, "netket_vmcs.pulser")
    monkeypatch.setattr(metadata, "version", lambda name: "2.0.0")
    with pytest.raises(ImportError, match=r"netket-vmcs\[pulser\]"):
        importlib.import_module("netket_vmcs.pulser")


def test_the_example_runs():
    test = doctest.DocTestParser().get_doctest(VMCSBackend.__doc__, {"np": np}, "", None, None)
    assert doctest.DocTestRunner().run(test) == (0, 9)
