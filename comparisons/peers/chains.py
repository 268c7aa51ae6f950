"""Other codes for matrix products on the chains of `speed/mps.py`, each if it is installed.

They are `physics-tenpy`, `quimb`, `mqt.yaqs` and `emu-mps`, and none needs this package. Each row
of the Néel chain and the sweep is the time of one trajectory. That of the Néel chain has no jump,
so `z` can be compared between the codes.
"""

import logging
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import expm

from comparisons.common import Study, table

PAULI = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
BOND = sum(np.kron(s, s) for s in PAULI[1:])
DURATION, STEP = 1.25, 0.025


def tenpy_neel(n: int, bond: int) -> dict[str, Any]:
    """Second-order TEBD, with the magnetisation conserved."""
    from tenpy import MPS, TEBDEngine, XXZChain

    model = XXZChain({"L": n, "Jxx": 4.0, "Jz": 4.0, "hz": 0.0, "bc_MPS": "finite"})
    began = time.perf_counter()
    ket = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    options = {"dt": STEP, "N_steps": round(DURATION / STEP)}
    TEBDEngine(ket, model, options | {"trunc_params": {"chi_max": bond, "svd_min": 1e-5}}).run()
    return {"z": 2 * ket.expectation_value("Sz")[n // 2], "seconds": time.perf_counter() - began}


def tenpy_steady(n: int, bond: int) -> dict[str, Any]:
    """Relax the driven chain at Δ = 1 to t = 40 by TEBD, in the Pauli basis. `z` is site 0's."""
    from tenpy import MPS
    from tenpy.linalg import np_conserved as npc
    from tenpy.networks.site import Site

    strings = np.array([np.kron(a, b) for a in PAULI for b in PAULI])
    up = np.array([[0, 1], [0, 0]])

    def gate(i: int) -> Any:
        images = -1j * (BOND @ strings - strings @ BOND)
        for jump in [np.kron(up, PAULI[0])] * (i == 0) + [np.kron(PAULI[0], up.T)] * (i == n - 2):
            loss = jump.T @ jump / 2
            images += jump @ strings @ jump.T - loss @ strings - strings @ loss
        matrix = expm(0.05 * np.einsum("aij,bji->ab", strings, images).real / 4)
        labels = ["p0", "p1", "p0*", "p1*"]
        return npc.Array.from_ndarray_trivial(matrix.reshape([4] * 4), labels=labels)

    gates, began = [*map(gate, range(n - 1))], time.perf_counter()
    sites = [Site(npc.LegCharge.from_trivial(4))] * n
    rho = MPS.from_product_state(sites, [0] * n, unit_cell_width=n)
    for _ in range(400):
        for i in [*range(n - 1), *range(n - 2, -1, -1)]:
            # With a gate in place of the swap, this applies the gate and truncates.
            rho.swap_sites(i, gates[i], {"chi_max": bond, "svd_min": 1e-8})
    tensors = [rho.get_B(i).transpose(["p", "vL", "vR"]).to_ndarray() for i in range(n)]
    moments = tensors[0][:, 0] @ np.linalg.multi_dot([x[0] for x in tensors[1:]])[:, 0]
    return {"z": moments[3] / moments[0], "seconds": time.perf_counter() - began}


def quimb_neel(n: int, bond: int) -> dict[str, Any]:
    import quimb.tensor as qtn

    began = time.perf_counter()
    options = {"dt": STEP, "progbar": False, "split_opts": {"max_bond": bond, "cutoff": 1e-10}}
    tebd = qtn.TEBD(qtn.MPS_neel_state(n), qtn.LocalHam1D(n, H2=BOND), **options)
    tebd.update_to(DURATION, order=2)
    z = 2 * tebd.pt.magnetization(n // 2).real
    return {"z": z, "seconds": time.perf_counter() - began}


def yaqs_neel(n: int, bond: int) -> dict[str, Any]:
    from mqt.yaqs import AnalogSimParams, Hamiltonian, Observable, Simulator, State

    began = time.perf_counter()
    start = State(n, initial="basis", basis_string="01" * (n // 2))
    options = {"elapsed_time": DURATION, "dt": 5 * STEP, "max_bond_dim": bond}
    settings = AnalogSimParams([Observable("z", sites=n // 2)], **options)
    simulator = Simulator(parallel=False, show_progress=False)
    result = simulator.run(start, Hamiltonian.heisenberg(n, -1, -1, -1), settings)
    return {"z": result.expectation_values[0][-1], "seconds": time.perf_counter() - began}


def emu_sweep(n: int, bond: int) -> dict[str, Any]:
    """The noisy sweep on a chain, with a precision that suits an error of 2e-2. `z` is the mean."""
    import pulser
    from emu_mps import MPSBackend, MPSConfig, Occupation

    spacing = (pulser.MockDevice.interaction_coeff / (4 * np.pi)) ** (1 / 6)
    sequence = pulser.Sequence(pulser.Register.rectangle(1, n, spacing, "q"), pulser.MockDevice)
    sequence.declare_channel("all", "rydberg_global")
    rabi, detuning = np.pi * np.array([[0, 2.8, 2.8, 0], [-12, -12, 6, 6]])
    for i, length in enumerate([250, 1500, 250]):
        ramps = (pulser.RampWaveform(length, *ends[i : i + 2]) for ends in (rabi, detuning))
        sequence.add(pulser.Pulse(*ramps, 0), "all")
    noise = pulser.NoiseModel(relaxation_rate=0.01, dephasing_rate=0.1)
    options = {"dt": 20, "precision": 1e-3, "max_bond_dim": bond, "log_level": logging.ERROR}
    config = MPSConfig(observables=[Occupation()], noise_model=noise, n_trajectories=1, **options)
    began = time.perf_counter()
    density = np.mean(np.asarray(MPSBackend(sequence, config=config).run().occupation[-1]))
    return {"z": 2 * density - 1, "seconds": time.perf_counter() - began}


RUNS = [
    ("tenpy", tenpy_neel, 40, 64),
    ("tenpy", tenpy_steady, 24, 32),
    ("quimb", quimb_neel, 40, 64),
    ("mqt", yaqs_neel, 40, 64),
    ("emu_mps", emu_sweep, 50, 16),
]

if __name__ == "__main__":
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    study, rows = Study("chains", __doc__), []
    for package, run, n, bond in RUNS:
        if find_spec(package) and (point := study.point(run, n=4 if study.quick else n, bond=bond)):
            rows.append([run.__name__, *map(point.get, ["n", "bond", "z", "seconds"])])
    table(["code and case", "sites", "bond", "z", "seconds"], rows)
