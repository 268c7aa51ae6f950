"""QuTiP's solvers on the same Liouvillian, to check vMCS on small lattices."""

from .comparison import Comparison, cross_validate
from .solvers import Reference, mcsolve, mesolve, steadystate, to_qutip

__all__ = [
    "Comparison",
    "Reference",
    "cross_validate",
    "mcsolve",
    "mesolve",
    "steadystate",
    "to_qutip",
]
