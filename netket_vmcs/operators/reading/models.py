"""Read a user's model, in any of NetKet's or QuTiP's forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netket_vmcs.operators.model import Model

from .netket_models import as_model
from .operators import is_qobj
from .qutip_models import is_from_qutip, qutip_model


def read_model(
    given: Any, times: np.ndarray | None = None, c_ops: Any = None,
    args: Mapping[str, object] | None = None,
) -> Model:  # fmt: skip
    """Translate a Liouvillian of NetKet's, or QuTiP's `H` with its `c_ops` and `args`.

    Args:
        times: The output times, at which QuTiP's arrays of coefficients are given. A model that is
            a function of time is first called at `times[0]`.
    """
    times = np.zeros(1) if times is None else times
    if is_from_qutip(given) or _returns_qobj(given, times[0]):
        return qutip_model(given, c_ops, times, args)
    if args or (bool(c_ops) if isinstance(c_ops, list | tuple) else c_ops is not None):
        raise TypeError(
            "`c_ops` and `args` go with a Qobj, and NetKet's Liouvillian holds its own jumps. Pass "
            "vmcs.Lindbladian(H, jumps) with all the jumps, and coefficients that take only t."
        )
    return as_model(given, times[0])


def _returns_qobj(given: Any, t: float) -> bool:
    """Tell whether `given` is a function for QuTiP, which may also ask for `args`."""
    if not callable(given) or hasattr(given, "hilbert"):
        return False
    try:
        return is_qobj(given(float(t)))
    except TypeError:
        return True
