"""The list of all methods, in which other code finds them by name or by capability."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.representatives import Representatives

from .capabilities import Correlators, EstimatesRates, ForEnsembles
from .closure.method import ClosureMethod
from .coherent.method import CoherentMethod
from .cumulants.method import CumulantMethod
from .ensembles.method import EnsembleComponents, EnsembleMoments, ExactEnsembles
from .ensembles.state import SymmetricState
from .exact.method import ExactMethod
from .interface import Method, NoResult, Task
from .mps.method import DensityMethod, KetMethod
from .trajectories.method import TrajectoryMethod
from .wigner.method import PlainWignerMethod, WignerMethod

M = TypeVar("M", bound=Method)

METHODS: dict[str, Method] = {}
"""The methods by name. Of those that are otherwise equally good, the first is taken."""
PAPER = CoherentMethod.name
"""The name of the paper's method, which is the default of `VMCSState` and `cross_validate`."""
CLOSURE = ClosureMethod.name
"""The name of the method whose moments a file may hold beside another method's state."""
ENSEMBLES = SymmetricState.name
"""The name that the states of all methods for sites that are alike have."""
WITHOUT_LONG_STRINGS = (CLOSURE, WignerMethod.name, PlainWignerMethod.name)
"""The names of the methods whose own states cannot stand for the moments of any few sites."""
CROSS_CHECKS = {CumulantMethod.name: 0.1, PAPER: 1.0, TrajectoryMethod.name: 1.0}
"""The methods that can stand in for QuTiP as a reference, each with its share of `tol`."""


def register(method: Method, variant: str = "") -> None:
    """Make `method` available as a value of `ansatz`, and as a candidate for "auto".

    Args:
        variant: Tells it apart from an earlier method of its name, which then selects both.
    """
    if (key := f"{method.name} {variant}".strip()) in ("auto", *METHODS):
        raise ValueError(f"The name {key!r} is taken. Give the method another.")
    METHODS[key] = method


def checked_name(ansatz: object) -> str:
    """Check a user's `ansatz`."""
    names = ("auto", *sorted({method.name for method in METHODS.values()}))
    if not isinstance(ansatz, str) or ansatz not in names:
        raise ValueError(f"`ansatz` must be one of {names}, got {ansatz!r}.")
    return ansatz


def selected(ansatz: str = "auto") -> list[Method]:
    """Return the methods that `ansatz` names, or all methods for "auto"."""
    return [method for method in METHODS.values() if ansatz in ("auto", method.name)]


def able_to(capability: Callable[..., M], ansatz: str = "auto") -> list[M]:
    """Return those of the `selected` methods that follow the protocol `capability`."""
    return [cast(M, m) for m in selected(ansatz) if isinstance(m, cast(type, capability))]


def for_task(methods: Sequence[M], task: Task, request: Correlators | None = None) -> list[M]:
    """Return those of `methods` that are meant for the space of `task`."""
    is_lattice = not isinstance(task.model.hilbert, Representatives)
    fitting = [
        method
        for method in methods
        if (method.is_for(task, request) if isinstance(method, ForEnsembles) else is_lattice)
    ]
    if not fitting and not is_lattice:
        able = ", ".join(repr(method.name) for method in able_to(ForEnsembles))
        raise NoResult(f"That `ansatz` does not take Ensembles. Use 'auto', or one of {able}.")
    return fitting


def state_type(record_name: str) -> type[Ansatz]:
    """Return the class of a saved state. It raises `KeyError` if no method has one of that name."""
    return {kind.record_name: kind for m in selected() for kind in m.state_types}[record_name]


def slowest_rate(model: Model, state: Ansatz, period: float | None = None) -> float:
    """Estimate the slowest rate of relaxation near `state`, by the first method that can."""
    return able_to(EstimatesRates)[0].slowest_rate(model, state, period)


register(ExactMethod())
register(DensityMethod())
register(KetMethod(), "kets")
register(CumulantMethod())
register(CoherentMethod())
register(TrajectoryMethod())
register(ClosureMethod())
register(WignerMethod())
register(PlainWignerMethod())
register(ExactEnsembles(), "ensembles")
register(EnsembleMoments(), "ensembles")
register(EnsembleComponents(), "ensembles")
