"""The package's own warning and exceptions."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """The integration met NaN or infinity. The state and the logs hold the last good step."""

    def __str__(self) -> str:
        return (
            f"The equations are not finite beyond t = {self.args[0]:.6g}. The state and the logs "
            "hold the last good step. Check time-dependent coefficients; if they are finite, use "
            "the default `ode_solver` and `metric`, or raise `diag_shift`."
        )


class DivergenceError(NonFiniteError):
    """A set of cumulants has left the physical states for good."""

    def __str__(self) -> str:
        return (
            f"The cumulants diverge at t = {self.args[0]:.6g}. The state and the logs hold the "
            "step before, and may be wrong for a while before that. Raise `n_strings`, or in an "
            "ordered phase use ansatz='coherent'."
        )


class ParameterDivergenceError(NonFiniteError):
    """The fixed ansatz of a differentiable function has diverged at some parameters."""

    def __str__(self) -> str:
        return (
            f"At these parameters the equations diverge near t = {self.args[0]:.6g}, or are too "
            "stiff for explicit time steps. Give the optimiser bounds or shorter steps, and use "
            "f.refined(p) as the parameters move."
        )


class BrokenSymmetryError(ValueError):
    """A permutation does not keep a model, at the time `t` if it is a function of time."""

    def __init__(self, message: str, t: float | None = None) -> None:
        super().__init__(message)
        self.t = t
