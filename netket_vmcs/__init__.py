"""Open spin lattices by the variational multi-coherent-state (vMCS) method, for NetKet.

Examples:
    The example of each function continues this one: three driven, decaying spins on a ring.

    >>> import netket as nk
    >>> import numpy as np
    >>> import qutip
    >>> from netket.operator.spin import sigmam, sigmap, sigmax, sigmaz
    >>> import netket_vmcs as vmcs
    >>> graph = nk.graph.Chain(3)
    >>> hilbert = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    >>> hamiltonian = nk.operator.Ising(hilbert, graph, h=-1.0, J=0.5)
    >>> jumps = [sigmam(hilbert, i) for i in graph.nodes()]
    >>> lind = nk.operator.LocalLiouvillian(hamiltonian, jumps)
    >>> times = np.linspace(0, 2, 5)
"""

from importlib import metadata as _metadata

from . import plot, quantities, reference
from .drivers.steady_state import SteadyState
from .drivers.tdvp import TDVP
from .errors import AccuracyWarning, NonFiniteError
from .operators.derived import Derived
from .operators.ensembles import Ensembles
from .operators.lindbladian import Lindbladian
from .reference import cross_validate
from .solving.average import AverageResult, average
from .solving.gradients.function import Differentiable, differentiable
from .solving.mesolve import mesolve
from .solving.responses.correlation import correlation
from .solving.responses.gap import gap
from .solving.responses.spectrum import spectrum
from .solving.results import Result
from .solving.solve import solve, steadystate
from .solving.sweep import SweepResult, sweep
from .solving.symmetries import find_symmetries
from .state import serialization as _serialization
from .state.initial import Mixture
from .state.vmcs_state import VMCSState

__version__ = _metadata.version("netket-vmcs")

__all__ = [
    "TDVP",
    "AccuracyWarning",
    "AverageResult",
    "Derived",
    "Differentiable",
    "Ensembles",
    "Lindbladian",
    "Mixture",
    "NonFiniteError",
    "Result",
    "SteadyState",
    "SweepResult",
    "VMCSState",
    "average",
    "correlation",
    "cross_validate",
    "differentiable",
    "find_symmetries",
    "gap",
    "mesolve",
    "plot",
    "quantities",
    "reference",
    "solve",
    "spectrum",
    "steadystate",
    "sweep",
]

_serialization.register()
