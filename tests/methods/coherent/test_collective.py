import netket as nk
import numpy as np
import pytest
from helpers import apply_dense, random_matrix

import netket_vmcs as vmcs


def test_the_closed_forms_equal_dense_linear_algebra():
    n, rng = 6, np.random.default_rng(0)
    hi, single = nk.hilbert.Spin(1 / 2, n), random_matrix(rng, 2)
    total = sum(nk.operator.LocalOperator(hi, single, [i]) for i in range(n))
    lind = nk.operator.LocalLiouvillian(total.conjugate().transpose() @ total, [total + 0.2])
    state, log = vmcs.VMCSState(hi, 3, metric=1.0), nk.logging.RuntimeLog()
    start = {
        "weights": np.array([0.7, 0.4, -0.1]),
        "bloch_vectors": np.repeat(0.3 * rng.normal(size=(3, 1, 3)), n, axis=1),
    }
    state.parameters = start
    driver, rho = vmcs.TDVP(lind, state), np.asarray(state.to_matrix())
    assert type(state.core.ansatz.components.layout).__name__ == "Collective"
    driver.run(0, out=log, show_progress=False)

    velocity, ends = driver.ode(), []
    for h in (1e-6, -1e-6):
        state.parameters = {name: start[name] + h * velocity[name] for name in start}
        ends.append(state.to_matrix())
    change, norm = apply_dense(lind, rho), np.linalg.norm(rho)
    defect = np.linalg.norm(change - (ends[0] - ends[1]) / 2e-6)
    assert log.data["LdagL"]["Mean"][0] == pytest.approx((np.linalg.norm(change) / norm) ** 2)
    assert log.data["residual"].values[0] == pytest.approx(defect / norm, rel=1e-6)
