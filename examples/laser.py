"""A superradiant laser through its threshold, from a hundred atoms to a million."""

import sys

import matplotlib.pyplot as plt
import netket as nk
import numpy as np
import qutip

import netket_vmcs as vmcs

sizes = [int(n) for n in sys.argv[1:]] or [10**2, 10**4, 10**6]


def laser(n):
    space = vmcs.Ensembles([(nk.hilbert.Spin(1 / 2), n)])
    lowering = space.sum(qutip.sigmam())

    def model(pump):
        return vmcs.Lindbladian(None, [lowering, *space.each(qutip.sigmap())], [1 / n, pump])

    return model, lowering


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
pumps = np.linspace(0.1, 1.3, 8)
for n in sizes:
    model, lowering = laser(n)
    result = vmcs.sweep(model, pumps, {"light": lowering.dag() * lowering / n**2})
    left.errorbar(pumps, result.expect["light"], result.error["light"], fmt="o-", label=f"N = {n}")
left.set(xlabel="pump", ylabel="⟨J⁺J⁻⟩/N²")
left.legend()

for n in sizes:
    model, lowering = laser(n)
    omegas, light = np.linspace(-6, 6, 61) / n, lowering / n**1.5
    line = vmcs.spectrum(model(0.5), omegas, light.dag(), light)
    print(f"N = {n}: the peak is {line.expect[30]:.3f} ± {line.error[30]:.0e}, by {line.ansatz!r}")
    right.plot(n * omegas, line.expect)
right.set(xlabel="N ω", ylabel="S(ω)/N³")
figure.savefig("laser.png", dpi=110)
