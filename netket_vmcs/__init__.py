from .drivers.monitor import AccuracyWarning
from .drivers.steady_state import SteadyState
from .drivers.steppers import NonFiniteError
from .drivers.tdvp import TDVP
from .state import serialization as _serialization
from .state.initial import Mixture
from .state.vmcs_state import VMCSState

_serialization.register()
