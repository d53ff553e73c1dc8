"""The plain GP, as a faster replacement for scikit-learn's."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.dense import DenseGP
from .._base.estimator import COMMON_CONSTRAINTS, on_device, one_of, seed_from
from .._base.hyperparameters import Hyperparameters
from .._base.independent import Independent
from .._base.progress import progress_bar, warn_unconverged
from .._base.regressor import Posterior, Regressor
from .._linalg.backend import select_backend, to_host, total
from .._tables.limits import MOST_DENSE_ROWS, TooLargeError, fits_in_memory, require_memory
from .._tables.table import Observations, Table
from ..kernels._keops import require_keops
from ..kernels._lazy import faster_engine
from .lazy import ANCHOR_ENTRIES, LazyGP, Settings
from .learning import learn

MOST_LAZY_ROWS = 200_000
EXACT_VARIANCE_UP_TO = 5_000


class ExactGP(Regressor):
    """The plain GP with any kernel: by Cholesky, or by CG on a kernel that is never stored.

    Several outputs share the kernel, and are otherwise independent.

    Parameters
    ----------
    kernel : scikit-learn kernel, default=None
        In the units of ``X``. None is Matérn 3/2 with a length scale for each column.
    engine : {"auto", "dense", "tiles", "keops"}, default="auto"
        "auto" is "dense" up to 15,000 rows, if memory allows. Beyond that it takes the faster of
        the other two, which need memory only in proportion to the rows. "keops" needs the
        ``keops`` extra and a C++ compiler.
    variance : {"auto", "exact", "neighbors"}, default="auto"
        For the engines other than "dense". "exact" takes a solve for each row. "neighbors"
        conditions a row's variance on its 384 nearest rows, which can only widen it. "auto" is
        "exact" up to 5,000 training rows.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    optimizer : {"auto", None}, default="auto"
        "auto" takes Newton steps on the marginal likelihood: past 20,000 rows, on that of a
        thin sample and four dense patches. None keeps everything as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves.
    dtype : {"auto", "float32", "float64"}, default="auto"
        Not used: the plain GP needs double precision.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        The threads that share the tiles. None takes as many as BLAS has.
    random_state : int, RandomState or None, default=0
        Seeds the subsets and the probes.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    kernel_ : kernel
        The learned kernel, with its amplitude.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    engine_ : str
        The engine that was used.
    n_iter_ : int
        The most optimiser steps that a stage of learning took, and at least 1.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skgrid import ExactGP
    >>> X, y = make_friedman1(300, noise=0.5, random_state=0)
    >>> gp = ExactGP().fit(X[:200], y[:200])
    >>> gp.score(X[200:], y[200:]) > 0.95
    True
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "engine": [one_of("auto", "dense", "tiles", "keops")],
        "variance": [one_of("auto", "exact", "neighbors")],
    }

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        engine: str = "auto",
        variance: str = "auto",
        noise: Any = "auto",
        normalize_y: bool = True,
        optimizer: str | None = "auto",
        max_iter: int | None = None,
        tol: float = 1e-4,
        dtype: Any = "auto",
        device: str = "cpu",
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.engine = engine
        self.variance = variance
        self.noise = noise
        self.normalize_y = normalize_y
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.dtype = dtype
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior]:
        columns, parts = table.schema.columns, table.observations().by_output()
        model = Hyperparameters.starting(
            self.kernel, self.noise, columns, table.inputs, table.n_outputs, table.unit
        )
        sizes = [len(part) for part in parts]
        auto = "exact" if max(sizes) <= EXACT_VARIANCE_UP_TO else "neighbors"
        settings = Settings(
            self._choose_engine(model.kernel, table.inputs, sizes),
            auto if self.variance == "auto" else self.variance,
            float(self.tol),
            self._solver_iterations(),
            table.schema.labelled,
            seed_from(self.random_state),
        )
        engine, n_iter = partial(self._engine, settings=settings, device=self.device), 1
        if self.optimizer is not None and table.informative:
            with progress_bar(self.verbose, "Learning") as bar:
                model, n_iter, converged = learn(
                    model.oriented(parts[0]),
                    parts,
                    engine,
                    select_backend(self.device),
                    labelled=settings.labelled,
                    prior=self.kernel is None,
                    max_iter=self.max_iter or 100,
                    seed=settings.seed,
                    on_step=bar.update,
                )
            if not converged:
                warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
        solved = [engine(model, part) for part in parts]
        copies = np.bincount(table.outputs, table.counts - 1)
        state = {
            "model": model.to_plain(),
            "data": [vars(part).copy() for part in parts],
            "weights": [to_host(part.weights) for part in solved],
            "settings": asdict(settings),
            "device": self.device,
            # The reported likelihood counts every row, copies included.
            "constant": model.repeats_score(np.bincount(table.outputs, table.scatter), copies)[0]
            + (table.log_weight_change - table.counts.sum() * np.log(2 * np.pi)) / 2,
        }
        fitted = {"engine_": settings.engine, "n_iter_": n_iter, "_state": state}
        return fitted | model.attributes(), Independent(solved, model.noise)

    def _choose_engine(self, kernel: Kernel, inputs: np.ndarray, sizes: list[int]) -> str:
        count, advice = max(sizes), "Use engine='tiles', NearestNeighborGP or SoftKIGP."
        need = 8.0 * (sum(n**2 for n in sizes) + (2 if self.optimizer is None else 7) * count**2)
        small = count <= MOST_DENSE_ROWS and fits_in_memory(need)
        if self.engine == "dense" or (self.engine == "auto" and small):
            require_memory(need, f"The dense engine on {count:,} rows", advice)
            return "dense"
        if self.engine == "auto" and count > MOST_LAZY_ROWS:
            raise TooLargeError(
                f"Each of ExactGP's hundreds of products on {count:,} rows would go through "
                f"{4 * count**2 / 1e9:,.0f} GB of kernel. Use NearestNeighborGP or SoftKIGP, or "
                "name an engine to go ahead."
            )
        need = sum(6000.0 * n + 8.0 * min(n**2 / 16, ANCHOR_ENTRIES) for n in sizes)
        require_memory(need, f"A lazy kernel on {count:,} rows", "Use SoftKIGP.")
        rows = select_backend(self.device).array(inputs)
        if self.engine == "keops":
            require_keops(kernel, rows)
        return faster_engine(kernel, rows, self.n_jobs) if self.engine == "auto" else self.engine

    def _engine(
        self, model: Hyperparameters, data: Observations, settings: Settings, device: str
    ) -> DenseGP | LazyGP:
        backend = select_backend(device)
        if settings.engine == "dense":
            return DenseGP(model, data, backend)
        return LazyGP(model, data, backend, settings, self.n_jobs)

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state, parts = fitted["_state"], []
        model, settings = Hyperparameters(**state["model"]), Settings(**state["settings"])
        if settings.engine == "keops":  # The model may have come from another machine.
            settings = Settings(**state["settings"] | {"engine": "tiles"})
        for data, weights in zip(state["data"], state["weights"], strict=True):
            parts.append(self._engine(model, Observations(**data), settings, state["device"]))
            parts[-1].weights = parts[-1].backend.array(weights)
        return Independent(parts, model.noise)

    @on_device
    def log_marginal_likelihood(self) -> float:
        """Return the log density of the normalised training targets under the fitted model.

        It is exact for the dense engine. Otherwise its log determinant is a Lanczos estimate.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        terms = (
            total(part.weights * part.backend.array(part.data.values)) + part.log_determinant()
            for part in self._posterior.parts  # type: ignore[attr-defined]
        )
        return float(self._state["constant"] - sum(terms) / 2)
