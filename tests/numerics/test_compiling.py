"""The settings under which Numba and XLA compile do not outlast that, and may be unknown."""

import gc

import numba
import numpy as np
import pytest

from netket_vmcs.numerics import compiling, devices


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_settings_as_they_were_even_if_it_fails(collects):
    @compiling.compiled_scalar
    def total(values, places):
        found = 0.0
        for place in places:
            found += values[place]
        return found

    vectorises = numba.config.LOOP_VECTORIZE
    (gc.enable if collects else gc.disable)()
    try:
        assert total(np.arange(5.0), np.array([4, 4, 1])) == 9
        with pytest.raises(numba.TypingError):
            total(np.arange(5.0), np.array([0.5]))
        assert (gc.isenabled(), numba.config.LOOP_VECTORIZE) == (collects, vectorises)
    finally:
        gc.enable()


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(devices, "_QUICKER_ON_A_CPU", {"xla_cpu_no_such_option": False})
    monkeypatch.setattr(devices, "_known_options", devices._known_options.__wrapped__)
    power = devices.jit_of_many_operations(lambda x, n: x ** len(n), static=["n"])
    assert power(3.0, "ab") == 9
