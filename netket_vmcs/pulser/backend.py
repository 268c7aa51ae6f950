"""The back end that Pulser's users swap in."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pulser
from pulser.backend import BitStrings, EmulationConfig, Results
from pulser.backend.abc import EmulatorBackend

from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.types import AnsatzName, Name, Seed
from netket_vmcs.solving.average import averaged
from netket_vmcs.solving.averages.draws import RandomProblems
from netket_vmcs.solving.problem import MAX_SECONDS, Effort, Problem
from netket_vmcs.solving.results import Result
from netket_vmcs.solving.solve import solve_together
from netket_vmcs.solving.sweeps.points import PointStore

from .models import Experiment
from .observables import bit_strings, evaluation_times, recipe_for

_TOL = 0.02
"""The default tolerance is about the scatter of an occupation over Pulser's 1000 default shots."""
_WITH_SHOTS = ("exact", "trajectories", "mps")
"""These methods hold the probability of every configuration."""
_MOST_SHOT_TIMES = 20
"""Bit strings take a run for each of their times, and can have this many."""
_NEUTRAL_OPTIONS = {"sampling_rate": 1, "interaction_cutoff": 0}
"""These options of other back ends change the model, unless they have these values."""


class VMCSBackend(EmulatorBackend):
    """Emulate a Pulser sequence, with an estimated error for every value.

    Noise that changes from shot to shot is averaged until `tol` is met, over at least the
    configuration's `n_trajectories`. The arguments that are not listed are those of `solve`.

    Args:
        config: Any `EmulationConfig`. Its observables may be `BitStrings`, `Occupation`,
            `CorrelationMatrix`, `Energy` and `Expectation`.
        mimic_qpu: Check the sequence as a QPU would.
        tol: The absolute error of occupations, correlations and expectation values. For an energy
            it is relative to the largest that the Hamiltonian's terms could add up to.

    Attributes:
        errors: After `run`, a `Results` with the error of each value, other than bit strings.
        result: After `run`, the `Result` behind the values. It has `converged`, `choice` and the
            last `state`.

    Raises:
        NotImplementedError: The configuration asks for something that this back end cannot do.

    Examples:
        >>> import pulser
        >>> from pulser.backend import EmulationConfig, Occupation
        >>> from netket_vmcs.pulser import VMCSBackend
        >>> register = pulser.Register.rectangle(1, 2, spacing=6, prefix="q")
        >>> sequence = pulser.Sequence(register, pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(500, 4.44, 0, 0), "laser")
        >>> backend = VMCSBackend(sequence, config=EmulationConfig(observables=[Occupation()]))
        >>> print(np.round(backend.run().occupation[-1], 2), backend.result.converged)
        [0.5 0.5] True
    """

    default_config = EmulationConfig(observables=[BitStrings(evaluation_times=[1.0])])
    errors: Results
    result: Result

    def __init__(
        self,
        sequence: pulser.Sequence,
        *,
        config: EmulationConfig | None = None,
        mimic_qpu: bool = False,
        tol: float = _TOL,
        ansatz: AnsatzName = "auto",
        max_parameters: int | None = None,
        max_seconds: float = MAX_SECONDS,
        seed: Seed = 0,
        show_progress: bool = True,
    ) -> None:
        super().__init__(sequence, config=config, mimic_qpu=mimic_qpu)
        self._effort = Effort.read(tol, max_parameters, max_seconds, seed, ansatz)
        self._show_progress = show_progress
        _require_supported(self._config)
        self._experiment = experiment = Experiment(sequence, self._config)
        self._start = experiment.initial_state()
        observables = self._config.observables
        self._recipes = {own: recipe_for(own, experiment) for own in observables}
        self._times = {
            o: evaluation_times(o, self._config, experiment.duration) for o in observables
        }
        self._shots = [own for own in observables if isinstance(own, BitStrings)]
        self._shot_times = sorted({t for own in self._shots for t in self._times[own].tolist()})
        if self._shots:
            self._require_shots()
            self._effort = replace(self._effort, candidates=_WITH_SHOTS)

    def run(self) -> Results:
        """Return Pulser's results. An `AccuracyWarning` says if `tol` has been missed."""
        experiment = self._experiment
        order = tuple(self._sequence.register.qubit_ids)
        results, self.errors = (Results(order, experiment.duration) for _ in range(2))
        shares = np.unique(np.concatenate([[0.0], *self._times.values()]))
        earlier = [share for share in self._shot_times if share < shares[-1]]
        budget = Budget.starting_now(self._effort.max_seconds, self._show_progress)
        self.result = result = self._solve(shares, budget.part(1 / (1 + len(earlier))))
        reached = shares[: len(np.asarray(result.times))]
        for observable, recipe in self._recipes.items():
            if observable in self._shots:
                continue
            names = [(observable.tag, row) for row in range(len(recipe.operators))]
            values = np.array([result.expect[name] for name in names])
            errors = np.array([result.error[name] for name in names])
            for column in np.flatnonzero(np.isin(reached, self._times[observable])):
                share, t = float(shares[column]), float(np.asarray(result.times)[column])
                value, error = (
                    recipe.value(values[:, column], t),
                    recipe.error(errors[:, column], t),
                )
                results._store(observable=observable, time=share, value=value)
                self.errors._store(observable=observable, time=share, value=error)
        rng = np.random.default_rng(self._effort.seed)
        for done, share in enumerate(self._shot_times):
            times, own = shares, result
            if share in earlier:
                times = np.unique([0.0, share])
                own = self._solve(times, budget.part(1 / (len(earlier) - done)))
            if len(np.asarray(own.times)) == len(times):
                self._store_shots(results, own, share, rng)
        return results

    def _solve(self, shares: np.ndarray, budget: Budget) -> Result:
        """Solve for all operators at the times that are these `shares` of the sequence."""
        experiment, effort = self._experiment, self._effort
        times = shares * experiment.duration / 1000
        obs: dict[Name, Strings] = {
            (observable.tag, row): operator
            for observable, recipe in self._recipes.items()
            for row, operator in enumerate(recipe.operators)
        }
        given: dict[str, Any] = {"initial_state": self._start, "times": times, "obs": obs}
        given["symmetries"] = "auto"
        if experiment.is_random:
            problems = RandomProblems(experiment.draw, effort.seed, given)
            limits = (self._config.n_trajectories, np.inf)
            return averaged(problems, effort, budget, PointStore(None), limits, stacklevel=4)
        problem = Problem.read(experiment.draw(np.random.default_rng(0)), **given)
        problem = replace(problem, keeps_past=False)
        return solve_together(problem, effort, budget).warn(stacklevel=3).result()

    def _store_shots(
        self, results: Results, result: Result, share: float, rng: np.random.Generator
    ) -> None:
        """Store as many shots as Pulser's own back end would: a batch for each trajectory."""
        experiment, config = self._experiment, self._config
        n_batches = config.n_trajectories if experiment.is_random else 1
        for observable in self._shots:
            if share not in self._times[observable]:
                continue
            count = n_batches * (observable._num_shots or config.default_num_shots)
            with warnings.catch_warnings():
                if experiment.is_random:
                    # The configuration itself asks for many shots from each draw.
                    warnings.filterwarnings("ignore", r"These \d+ shots come from only")
                shots = bit_strings(observable, experiment, result.state.core.ansatz, count, rng)
            results._store(observable=observable, time=share, value=shots)

    def _require_shots(self) -> None:
        if len(self._shot_times) > _MOST_SHOT_TIMES:
            raise NotImplementedError(
                f"BitStrings are asked for at {len(self._shot_times)} times. Each takes a run of "
                f"its own, so give them up to {_MOST_SHOT_TIMES} `evaluation_times`."
            )
        if self._effort.ansatz not in ("auto", *_WITH_SHOTS):
            raise NotImplementedError(
                f"ansatz={self._effort.ansatz!r} gives no BitStrings. Use one of {_WITH_SHOTS}, or "
                "ask for Occupation and CorrelationMatrix."
            )
        is_large = np.prod(self._experiment.hilbert.shape, dtype=float) > 2**30
        if is_large and self._effort.ansatz != "mps":
            raise NotImplementedError(
                f"BitStrings need the kets of all {self._experiment.n_atoms} atoms, which are too "
                "large. Ask for Occupation and CorrelationMatrix, which need no kets. For a chain "
                "or a narrow strip, pass ansatz='mps'."
            )


def _require_supported(config: EmulationConfig) -> None:
    if config.callbacks:
        raise NotImplementedError(
            "VMCSBackend has no full state to hand to `callbacks`. Use `observables`."
        )
    if not config.observables:
        raise ValueError("The configuration has no `observables`. Add some, such as Occupation().")
    for name, neutral in _NEUTRAL_OPTIONS.items():
        if getattr(config, name, neutral) != neutral:
            raise NotImplementedError(
                f"VMCSBackend does not support `{name}`. Leave it out, and set `tol` for speed."
            )
