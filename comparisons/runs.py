"""The drivers and `solve`, run on a case and timed. With `cold`, compilation is included."""

import time
import warnings
from typing import Any

import jax
import netket as nk
import numpy as np

import netket_vmcs as vmcs
from comparisons.models import Case


def output_times(duration: float) -> np.ndarray:
    return np.linspace(0, duration, round(5 * duration) + 1)


def dynamics(
    case: Case,
    duration: float,
    K: int | None = None,
    seed: int = 0,
    patch_size: Any = "auto",
    symmetries: Any = "translations",
    correlations: bool = True,
    obs: dict[str, Any] | None = None,
    cold: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """`TDVP` at five outputs per unit of time. The clock includes the state and the driver."""
    obs, times = obs or case.observables(correlations), output_times(duration)
    if cold:
        jax.clear_caches()
    if isinstance(symmetries, str):
        symmetries = np.asarray(case.graph.translation_group().to_array())
    log, start = nk.logging.RuntimeLog(), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vmcs.AccuracyWarning)
        state = vmcs.VMCSState(
            case.hilbert, K, case.initial_state, symmetries, seed, patch_size=patch_size
        )
        driver = vmcs.TDVP(case.lind, state, **options)
        driver.run(duration, out=log, obs=obs, tstops=times, show_progress=False)
    return {
        "seconds": time.perf_counter() - start,
        "expect": {name: log.data[name]["Mean"] for name in obs},
        "evaluations": driver.n_evaluations,
        "n_components": state.n_components,
        "n_parameters": state.n_parameters,
        "warned": any(w.category is vmcs.AccuracyWarning for w in caught),
        **{name: max(log.data[name].values) for name in ("drift", "weight_sum", "max_bloch_norm")},
    }


def steady(
    case: Case, K: int | None = None, seed: int = 0, cold: bool = False, **options: Any
) -> dict[str, Any]:
    """`SteadyState` with the translations, from the case's initial state."""
    obs, group = case.observables(), np.asarray(case.graph.translation_group().to_array())
    if cold:
        jax.clear_caches()
    start = time.perf_counter()
    state = vmcs.VMCSState(case.hilbert, K, case.initial_state, group, seed)
    driver = vmcs.SteadyState(case.lind, variational_state=state, **options)
    driver.run(show_progress=False)
    return {
        "seconds": time.perf_counter() - start,
        "expect": {name: state.expect(operator).mean for name, operator in obs.items()},
        "evaluations": driver.n_evaluations,
        "converged": driver.converged,
    }


def solved(
    case: Case, duration: float, correlations: bool = False, **options: Any
) -> dict[str, Any]:
    """`vmcs.solve`, at five outputs per unit of time."""
    obs, times, start = case.observables(correlations), output_times(duration), time.perf_counter()
    result = vmcs.solve(case.lind, case.initial_state, times, obs, show_progress=False, **options)
    return {
        "seconds": time.perf_counter() - start,
        "expect": result.expect,
        "error": result.error,
        "converged": result.converged,
        "runs": result.runs,
    }
