"""A noisy Pulser sequence, and the bit strings that it gives."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pulser
from pulser.backend import BitStrings, EmulationConfig, Occupation

from netket_vmcs.pulser import VMCSBackend

n_rows, n_columns = (1, int(sys.argv[1])) if sys.argv[1:] else (3, 4)
register = pulser.Register.rectangle(n_rows, n_columns, spacing=8.5, prefix="q")
sequence = pulser.Sequence(register, pulser.MockDevice)
sequence.declare_channel("laser", "rydberg_global")
rabi = pulser.InterpolatedWaveform(2000, [0, 9, 10, 9, 0])
sequence.add(pulser.Pulse(rabi, pulser.RampWaveform(2000, -20, 18), 0), "laser")

noise = pulser.NoiseModel(
    temperature=50,
    amp_sigma=0.03,
    state_prep_error=0.005,
    dephasing_rate=0.05,
    p_false_pos=0.01,
    p_false_neg=0.03,
)
times = np.linspace(0, 1, 21)
observables = [Occupation(evaluation_times=times), BitStrings(num_shots=500)]
config = EmulationConfig(observables=observables, noise_model=noise)

backend = VMCSBackend(sequence, config=config, tol=0.05)
results = backend.run()
print(f"converged: {backend.result.converged}, from {backend.result.n_draws} draws")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
values, errors = np.array(results.occupation), np.array(backend.errors.occupation)
for atom in (0, 1):
    left.errorbar(2 * times, values[:, atom], errors[:, atom], label=f"atom {atom}")
left.set(xlabel="t / µs", ylabel="Rydberg occupation")
left.legend()
right.bar(*zip(*results.final_bitstrings.most_common(12), strict=True))
right.tick_params("x", rotation=90)
right.set(ylabel="shots")
figure.savefig("shots.png", dpi=110)
