"""Let flax, and nqxpack behind NetKet's `SaveVariationalState`, store a `VMCSState`."""

import importlib.util
from typing import Any

from flax import serialization

from netket_vmcs.operators.checks import require_same_space

from .core import Core
from .vmcs_state import VMCSState


def register() -> None:
    """Register `VMCSState` with flax, and with nqxpack if that is installed."""
    serialization.register_serialization_state(VMCSState, _record, _restore)
    if importlib.util.find_spec("nqxpack") is not None:
        from nqxpack.registry import register_serialization

        register_serialization(VMCSState, _pack, _unpack)


def _record(state: VMCSState) -> dict[str, Any]:
    return state.core.to_record(state.time)


def _restore(target: VMCSState, record: dict[str, Any]) -> VMCSState:
    state = VMCSState.from_core(*Core.from_record(record, "The serialised state"))
    require_same_space(state.hilbert_physical, target.hilbert_physical, "serialised state")
    return state


def _pack(state: VMCSState) -> dict[str, Any]:
    record = _record(state)
    return {name: x.tolist() if hasattr(x, "tolist") else x for name, x in record.items()}


def _unpack(record: dict[str, Any]) -> VMCSState:
    return VMCSState.from_core(*Core.from_record(record, "The nqxpack file"))
