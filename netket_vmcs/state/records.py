"""Put several states into one saved record, and read a state of any method from it."""

from collections.abc import Mapping
from typing import Any

from netket_vmcs.ansatz.base import Ansatz, Arrays
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.methods import registry
from netket_vmcs.operators.algebra.strings import Dims


def ansatz_from_record(settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Ansatz:
    """Rebuild what `Ansatz.to_record` has returned."""
    name = settings.get("ansatz", registry.PAPER)
    kind = GivenKets if name == GivenKets.record_name else registry.state_type(name)
    # A state within another's record has no seed of its own, and no later call draws from it.
    return kind.from_record({"seed": 0, **settings}, arrays, dims)


def with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """Rename `arrays`, so that they can stand beside others of the same names."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def nested(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `with_prefix`, and leave out all other arrays."""
    own = (name for name in arrays if name.startswith(f"{prefix}."))
    return {name.removeprefix(f"{prefix}."): arrays[name] for name in own}
