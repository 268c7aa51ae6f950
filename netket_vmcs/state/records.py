"""Read a state of any method from a saved record."""

from collections.abc import Mapping
from typing import Any

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz, Arrays
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.methods import registry
from netket_vmcs.operators.algebra.strings import Dims

_OTHER_KINDS: dict[str, type[Ansatz]] = {kind.record_name: kind for kind in (GivenKets, Averaged)}
"""The states that belong to no method."""


def ansatz_from_record(settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Ansatz:
    """Rebuild what `Ansatz.to_record` has returned."""
    name = settings.get("ansatz", registry.PAPER)
    kind = _OTHER_KINDS.get(name) or registry.state_type(name)
    # A state within another's record has no seed of its own, and no later call draws from it.
    return kind.from_record({"seed": 0, **settings}, arrays, dims)


Averaged.member_from_record = staticmethod(ansatz_from_record)
