"""The package's own warning and exception."""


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
