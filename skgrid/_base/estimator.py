"""What every estimator shares: checked arguments, an all-or-nothing fit, and saving."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass, replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from skgrid._linalg.reporting import reporting

from .._inference.learning import Learner
from .._linalg.backend import select_backend, using
from .._linalg.cuda import DeviceError
from .._model.parameters import Parameters
from .._plan.plan import Plan
from .._tables.frames import Frame
from .._tables.schema import Schema
from .arguments import COMMON_CONSTRAINTS, check_arguments, precision_from, seed_from
from .summary import Summary

SOLVER_ITERATIONS = 5_000

HELD = ("kernel", "noise", "series_noise", "factors", "warp", "n_neighbors", "separable")
"""Arguments that a fitted attribute of the same name can stand in for."""

HARMLESS = frozenset({"n_jobs", "verbose"})

Method = TypeVar("Method", bound=Callable[..., Any])


def on_device(method: Method) -> Method:
    """Run a public method on the device that ``fit`` is asked for, or that the model is on.

    With ``verbose``, its slow loops show their progress.
    """

    @functools.wraps(method)
    def wrapped(self: Estimator, *arguments: Any, **keywords: Any) -> Any:
        fitting = method.__name__.startswith("fit")
        if fitting:
            check_arguments(self)
            precision_from(getattr(self, "dtype", "auto"))
            device = self.device
        else:
            device = self._state["plan"].device if hasattr(self, "_state") else "cpu"
        task = "Fitting" if fitting else "Predicting"
        with using(device), reporting(task if self.verbose else None):
            return method(self, *arguments, **keywords)

    return cast(Method, wrapped)


def _bytes_in(value: Any) -> int:
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict | list | tuple):
        return sum(map(_bytes_in, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else sys.getsizeof(value)


class Estimator(BaseEstimator):
    """A fitted estimator is its public attributes plus ``_state``, which is what gets saved.

    Every state has a "schema" and a "plan". ``_posterior`` can be built again from those two.
    """

    _allowed: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS
    kernel: Any
    noise: Any
    optimizer: str | None
    max_iter: int | None
    tol: float
    dtype: Any
    device: str
    n_jobs: int | None
    random_state: Any
    verbose: int
    _state: dict[str, Any]
    _posterior: Any
    _held: Any = None
    """In a `frozen` clone, the saved form of what was learned."""

    def _restore(self, fitted: dict[str, Any]) -> Any:
        """Build the posterior from the attributes of a fitted model. It must be quick."""
        raise NotImplementedError

    def _adjusted(self, posterior: Any, state: dict[str, Any]) -> Any:
        """Put back what was taken out of the targets before the method saw them."""
        return posterior

    def _describe_additions(self) -> Iterator[str]:
        """Yield the lines of `summary` on that."""
        return iter(())

    def _plan(self, solver: str, **choices: Any) -> Plan:
        """Return the plan that the arguments ask for."""
        # max_iter limits the optimiser if there is one, and else the solver.
        most = self.max_iter or SOLVER_ITERATIONS
        return Plan(
            solver,
            self.device,
            tol=float(getattr(self, "tol", Plan.tol)),
            max_solver_iter=most if self.optimizer is None else max(most, SOLVER_ITERATIONS),
            precision=precision_from(getattr(self, "dtype", "auto")),
            seed=seed_from(self.random_state),
            verbose=int(self.verbose),
            **choices,
        )

    def _learner(self, start: Parameters, max_iter: int = 100) -> Learner:
        """Return the learning loop. The default kernels get a prior, and a user's own none."""
        centre = start.theta if self.kernel is None else None
        return Learner(self.max_iter or max_iter, self.verbose, centre)

    @property
    def _searching(self) -> bool:
        """Whether an "auto" argument may add to the model. It never adds to a user's own."""
        return self.kernel is None and self.optimizer is not None

    def _allow_for_learning(self, model: Any, n_observations: int) -> Any:
        """Widen a default model by Akaike's ``(n + k) / (n − k)``, for its ``k`` learned values.

        They fit the training rows better than new ones, which shows in a small table.
        """
        share = min((len(model.theta) + 1) / int(n_observations), 1 / 3)
        return (
            model.widened((1 + share) / (1 - share)) if self._searching and share > 0.005 else model
        )

    def _describe(self) -> Iterator[str]:
        """Yield the lines of `summary` after the first."""
        raise NotImplementedError

    @on_device
    def summary(self) -> str:
        """Describe the fit: its data, solver, convergence, length scales and noise.

        Returns
        -------
        str
            A few lines of text. Length scales are in the units of ``X``, or in days.
        """
        check_is_fitted(self)
        return Summary(
            "\n".join([type(self).__name__, *self._describe(), *self._describe_additions()])
        )

    def frozen(self) -> Self:
        """Return an unfitted clone with the fitted values as its arguments, and no optimiser.

        Returns
        -------
        estimator
        """
        check_is_fitted(self)
        names = (name for name in HELD if hasattr(self, name) and hasattr(self, f"{name}_"))
        held = {name: getattr(self, f"{name}_") for name in names}
        if getattr(self, "seasons_", None) is not None:  # The fitted kernel has them already.
            held["seasons"] = None
        if not np.all(held.get("noise", 1.0)):  # Counts have no noise of their own.
            del held["noise"]
        return clone(clone(self).set_params(optimizer=None, **held))

    def set_params(self, **params: Any) -> Self:
        """Set arguments, as for any scikit-learn estimator.

        Parameters
        ----------
        **params
            The arguments, by name.

        Returns
        -------
        self
        """
        super().set_params(**params)
        if params.keys() - HARMLESS:
            self.__dict__.pop("_held", None)
        return self

    def __sklearn_clone__(self) -> Self:
        result = super().__sklearn_clone__()
        if self._held is not None:
            result._held = self._held
        return result

    def _adopt(self, schema: Schema, fitted: dict[str, Any], posterior: Any = None) -> None:
        """Replace the previous fit in one step, so that a failure leaves it whole."""
        fitted["_state"]["schema"] = schema
        fitted["n_features_in_"] = len(schema.columns)
        if schema.names:
            fitted["feature_names_in_"] = np.array(schema.names, dtype=object)
        fitted["_posterior"] = self._adjusted(posterior or self._restore(fitted), fitted["_state"])
        kept = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = kept | fitted

    def _open(self, X: Any) -> tuple[Schema, Frame]:
        check_is_fitted(self)
        schema = self._state["schema"]
        return schema, schema.open(X, type(self).__name__)

    def __sizeof__(self) -> int:
        """Dask reads this, and sends a large model to each worker once, not with every job."""
        return 1024 + _bytes_in(vars(self).get("_state"))

    @staticmethod
    def _saved(attributes: dict[str, Any]) -> dict[str, Any]:
        from .._saving import write  # The formats know every method, so they lie above this layer.

        return write(attributes)

    @staticmethod
    def _loaded(saved: dict[str, Any]) -> dict[str, Any]:
        from .._saving import read

        return read(saved)

    def __getstate__(self) -> dict[str, Any]:
        return self._saved({name: v for name, v in vars(self).items() if name != "_posterior"})

    def __setstate__(self, saved: dict[str, Any]) -> None:
        # An argument that was added since the model was saved takes its default.
        ours = next(kind for kind in type(self).__mro__ if kind.__module__ == "skgrid")
        self.__dict__ = vars(ours()) | self._loaded(saved)
        if not hasattr(self, "_state"):
            return
        # A model from before these were added has none of them.
        unused: dict[str, Any] = {
            "seasons": [],
            "warp": None,
            "between_series": "kernel",
            "trend": None,
            "noise_model": "constant",
        }
        for name, nothing in unused.items():
            if hasattr(self, name):
                self.__dict__.setdefault(f"{name}_", nothing)
        plan = self._state["plan"]
        try:
            select_backend(plan.device)
        except DeviceError:
            warnings.warn(
                f"This model was fitted on device={plan.device!r}, which this machine lacks. "
                "It will predict on the CPU.",
                UserWarning,
                stacklevel=2,
            )
            self._state["plan"] = plan = replace(plan, device="cpu")
        with using(plan.device):
            self._posterior = self._adjusted(self._restore(self.__dict__), self._state)
