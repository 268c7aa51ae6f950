"""Ten kinds of Pulser's sequences, with each kind of noise among them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pulser
from pulser import NoiseModel, Pulse, Register, Sequence
from pulser.backend import CorrelationMatrix, Energy, Occupation
from pulser.waveforms import BlackmanWaveform, InterpolatedWaveform, RampWaveform

Case = tuple[Sequence, dict[str, Any]]
"""A sequence, and the arguments of its configuration."""


def started(
    channel: str,
    rows: int = 1,
    columns: int = 3,
    spacing: float = 7.0,
    device: Any = pulser.MockDevice,
) -> Sequence:
    """Return an empty sequence with one channel, which is called "a"."""
    sequence = Sequence(Register.rectangle(rows, columns, spacing, prefix="q"), device)
    sequence.declare_channel("a", channel)
    return sequence


def sweep(rows: int = 1, columns: int = 3, duration: int = 600) -> Sequence:
    """Rydberg atoms on their way into an antiferromagnet."""
    sequence = started("rydberg_global", rows, columns, 8.5)
    rabi = InterpolatedWaveform(duration, [0, 9, 10, 9, 0])
    sequence.add(Pulse(rabi, RampWaveform(duration, -20, 15), 0), "a")
    return sequence


def ramsey() -> Sequence:
    sequence = started("rydberg_global", spacing=10)
    sequence.add(Pulse.ConstantPulse(100, 15, 2, 0), "a")
    sequence.delay(200, "a")
    sequence.add(Pulse.ConstantPulse(100, 15, -3, 1.0), "a")
    return sequence


def addressed() -> Sequence:
    sequence = sweep(duration=300)
    sequence.declare_channel("b", "rydberg_local", initial_target="q0")
    sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(150, 2.0), 3, 0.7), "b")
    sequence.target("q2", "b")
    sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(150, 1.0), 0, -0.4), "b")
    return sequence


def mapped() -> Sequence:
    sequence = sweep(duration=400)
    weights = sequence.register.define_detuning_map({"q0": 1.0, "q1": 0.3, "q2": 0.0})
    sequence.config_detuning_map(weights, "dmm_0")
    sequence.add_dmm_detuning(RampWaveform(400, -2, -12), "dmm_0", protocol="no-delay")
    return sequence


def masked(channel: str, spacing: float) -> Sequence:
    sequence = started(channel, spacing=spacing)
    sequence.config_slm_mask(["q0"])
    sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(152, 2.5), 0, 0), "a")
    sequence.add(Pulse.ConstantPulse(252, 4, 2, 0.9), "a")
    return sequence


def modulated() -> Sequence:
    sequence = started("rydberg_global", device=pulser.AnalogDevice)
    sequence.add(Pulse.ConstantPulse(300, 10, -4, 0), "a")
    return sequence


def digital(with_rydberg: bool) -> Sequence:
    sequence = started("raman_global", columns=2)
    sequence.add(Pulse.ConstantPulse(120, 10, 3, 0.4), "a")
    if with_rydberg:
        sequence.declare_channel("b", "rydberg_global")
        sequence.add(Pulse.ConstantDetuning(BlackmanWaveform(200, 2.5), 1, 0), "b")
    sequence.add(Pulse.ConstantPulse(120, 10, -2, 1.5), "a")
    return sequence


def noisy(sequence: Sequence, **noise: Any) -> Case:
    return sequence, {"noise_model": NoiseModel(**noise)}


_LEAK = np.outer([0, 0, 1], [1, 0, 0])
_TRAP = {"temperature": 60, "trap_waist": 1, "trap_depth": 150}
_SPECTRUM = {"detuning_hf_psd": (0.3, 0.3, 0.1), "detuning_hf_omegas": (1.0, 5.0, 12.0)}
FIXED: dict[str, Callable[[], Case]] = {
    "sweep; dephasing, relaxation": lambda: noisy(sweep(), dephasing_rate=0.4, relaxation_rate=0.3),
    "XY with a mask; depolarising": lambda: noisy(masked("mw_global", 11), depolarizing_rate=0.3),
    "modulation; leakage": lambda: (
        modulated(),
        noisy(modulated(), with_leakage=True, eff_noise_opers=(_LEAK,), eff_noise_rates=(0.8,))[1]
        | {"with_modulation": True},
    ),
    "digital; hyperfine dephasing": lambda: noisy(digital(False), hyperfine_dephasing_rate=1.0),
    "three levels": lambda: noisy(digital(True)),
    "Ising with a mask; beam waist": lambda: noisy(masked("rydberg_global", 9), laser_waist=20),
}
"""These have the same model in each shot."""
RANDOM: dict[str, Callable[[], Case]] = {
    "Ramsey; Doppler, amplitude": lambda: noisy(ramsey(), temperature=300, amp_sigma=0.1),
    "local addressing; detuning": lambda: noisy(addressed(), detuning_sigma=1.5, **_SPECTRUM),
    "detuning map; its noise, positions": lambda: noisy(
        mapped(), dmm_sigma=0.2, detuning_map_spot_waist=4.0, **_TRAP
    ),
    "sweep; preparation, readout": lambda: noisy(
        sweep(), state_prep_error=0.1, p_false_pos=0.03, p_false_neg=0.1
    ),
}


def observables(name: str, times: tuple[float, ...] = (0.5, 1.0)) -> list[Any]:
    """Occupations, correlations and the energy."""
    counted = {"evaluation_times": times, "one_state": "h" if name == "three levels" else None}
    return [Occupation(**counted), CorrelationMatrix(**counted), Energy(evaluation_times=times)]
