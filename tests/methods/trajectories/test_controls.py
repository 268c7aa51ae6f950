"""The control variates of steady trajectories."""

import numpy as np
import pytest
import qutip
from helpers import random_qutip_model

from netket_vmcs.methods.trajectories.channels import Channels
from netket_vmcs.methods.trajectories.controls import Controls, Correction
from netket_vmcs.operators.jumps import jump_form
from netket_vmcs.operators.reading.qutip_models import qutip_model


@pytest.mark.parametrize("seed", range(2))
def test_a_control_is_the_expected_rate_of_change_of_a_power_of_the_energy(seed):
    """The reference moves the ket a little without a jump, and makes each jump in turn."""
    (hamiltonian, jumps), dims = random_qutip_model(3, seed), (2,) * 3
    jumps = [jump - jump.tr() / 8 for jump in jumps[:1]]
    pieces = qutip_model(hamiltonian, jumps, np.zeros(1), None).pieces
    (drift,), blocks = jump_form(pieces, dims)
    controls = Controls(pieces[0], drift, Channels(blocks, np.ones((1, 1)), dims, float), float)
    ket, energy = qutip.rand_ket([2] * 3, seed=seed), hamiltonian - hamiltonian.tr() / 8

    def powers(state):
        return qutip.expect(energy, state.unit()).real ** np.arange(1, 5)

    generator = -1j * hamiltonian - jumps[0].dag() * jumps[0] / 2
    smooth = (powers(ket + 1e-6 * generator * ket) - powers(ket - 1e-6 * generator * ket)) / 2e-6
    sudden = (jumps[0] * ket).norm() ** 2 * (powers(jumps[0] * ket) - powers(ket))
    np.testing.assert_allclose(controls.of(ket.full().ravel(), 0.5), smooth + sudden, rtol=1e-5)


def test_a_correction_removes_what_the_controls_explain_and_hides_no_other_noise():
    rng, errors, estimates = np.random.default_rng(0), [], []
    for _ in range(1000):
        controls, noise = rng.normal(size=(16, 3, 4)), rng.normal(size=(16, 3, 2))
        samples = Correction.fit(noise + 30 * controls[..., :1] * [1, 0], controls).samples
        errors.append(samples.mean(axis=0))
        estimates.append(samples.var(axis=0, ddof=1) / 16)
    # The noise alone gives 1/48, and the fitted slopes add a little.
    np.testing.assert_allclose(np.mean(np.square(errors), axis=0), 1 / 44, rtol=0.2)
    np.testing.assert_allclose(np.mean(estimates, axis=0), np.var(errors, axis=0), rtol=0.15)


def test_a_trace_of_the_start_does_not_explain_away_the_sectors_of_a_conserved_quantity():
    sectors = np.arange(16)[:, None, None] % 2 * np.ones((3, 1))
    samples = Correction.fit(sectors, sectors * [[1e-4], [1e-6], [1e-8]]).samples
    np.testing.assert_allclose(samples, sectors[:, 0], atol=1e-9)


def test_a_biased_control_is_not_extrapolated_to_zero():
    values = np.random.default_rng(0).normal(size=(16, 3, 1))
    samples = Correction.fit(values, values + 100).samples
    assert abs(samples.mean() - values.mean()) < 0.02
