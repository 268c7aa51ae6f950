"""Say what to use instead, when a state meets one of NetKet's tools that work on samples."""

import inspect
from typing import NoReturn

import netket as nk

_ADVICE = (
    "A VMCSState is a density matrix that is not sampled, so VMC, VMC_SR and NetKet's own "
    "geometric tensors do not apply. For a steady state use vmcs.SteadyState, or "
    "nk.SteadyState with nk.optimizer.SR(qgt=vmcs.VMCSState.quantum_geometric_tensor)."
)


class Unsampled:
    @property
    def samples(self) -> NoReturn:
        """:meta private:"""
        raise AttributeError(_ADVICE)

    n_samples = sampler = samples

    @property
    def hilbert(self) -> nk.hilbert.DoubledHilbert:
        """The doubled space, as for all of NetKet's mixed states."""
        doubled = super().hilbert  # type: ignore[misc]
        # This is all that VMC asks before it fails with a remark about samplers.
        caller = getattr(inspect.currentframe(), "f_back", None)
        if caller is not None and caller.f_code.co_qualname == "VMC.__init__":
            hamiltonian = caller.f_locals.get("hamiltonian")
            if getattr(hamiltonian, "hilbert", None) == doubled.physical:
                raise TypeError(_ADVICE)
        return doubled
