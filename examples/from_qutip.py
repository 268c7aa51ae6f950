"""Coming from QuTiP. The tutorial is docs/tutorials/from_qutip.md."""

import netket as nk
import numpy as np
import qutip
from netket.operator.spin import sigmam

import netket_vmcs as vmcs

n = 5
x, z, down = (
    [qutip.expand_operator(operator, [2] * n, i) for i in range(n)]
    for operator in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
)
H = [sum(0.5 * z[i] * z[i + 1] for i in range(n - 1)), [sum(x), lambda t, w: np.cos(w * t)]]
psi0, tlist = qutip.basis([2] * n, [0] * n), np.linspace(0, 6, 61)
e_ops = {"z2": z[2], "x1 x2": x[1] * x[2]}

exact = qutip.mesolve(H, psi0, tlist, down, e_ops=e_ops, args={"w": 1.5})
result = vmcs.mesolve(H, psi0, tlist, down, e_ops=e_ops, args={"w": 1.5})
print("largest difference:", np.abs(np.subtract(result.expect, exact.expect)).max())
vmcs.plot.dynamics(result, exact).figure.savefig("from_qutip.png")

hilbert = nk.hilbert.Spin(1 / 2, n)
hamiltonian = nk.operator.Ising(hilbert, nk.graph.Chain(n), h=-1.0, J=0.5)
lind = nk.operator.LocalLiouvillian(hamiltonian, [sigmam(hilbert, i) for i in range(n)])
print(vmcs.cross_validate(lind, [1, 0, 0], tlist))
print(vmcs.cross_validate(lind))
