"""Other libraries, run on the same data. They come from the ``bench`` extra."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
from cases import Split


def botorch_steps(folder: Path, n_steps: int = 6) -> list[float]:
    """Return the time after each Adam step of the recipe of Lin et al., on ``lcbench_higgs``."""
    import gpytorch
    import torch
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP
    from gpytorch.kernels import RBFKernel, ScaleKernel

    data = np.load(folder / "lcbench_higgs.npz")
    Y = np.where(data["test"], np.nan, data["Y"])
    S, T, Y = (
        torch.tensor(a, dtype=torch.float64) for a in (data["S"], data["T"].reshape(-1, 1), Y)
    )
    torch.manual_seed(0)
    start, times = time.perf_counter(), []
    model = LatentKroneckerGP(
        S,
        T,
        Y,
        covar_module_X=RBFKernel(ard_num_dims=S.shape[1]),
        covar_module_T=ScaleKernel(RBFKernel()),
    )
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    model.train()
    with model.use_iterative_methods(), gpytorch.settings.max_preconditioner_size(100):
        for _ in range(n_steps):
            optimizer.zero_grad()
            (-likelihood(model(*model.train_inputs), model.train_targets)).backward()
            optimizer.step()
            times.append(time.perf_counter() - start)
    return times


def gpboost_vecchia(split: Split, smoothness: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit GPBoost's Vecchia GP with a Matérn kernel and 20 neighbours."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=split.X_train,
        cov_function="matern",
        cov_fct_shape=smoothness,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=split.y_train, X=np.ones((len(split.y_train), 1)))
    found = model.predict(
        gp_coords_pred=split.X_test, X_pred=np.ones((len(split.y_test), 1)), predict_var=True
    )
    return found["mu"], np.sqrt(found["var"])


def gpytorch_first_step(split: Split) -> None:
    """Take one Adam step of GPyTorch's exact GP: two shared rank-1 RBF terms and private ones.

    It gets only every second observation, because on all of them it needs over 21 GB.
    """
    import gpytorch
    import torch
    from gpytorch.kernels import IndexKernel, RBFKernel

    rows, outputs = np.argwhere(np.isfinite(split.y_train))[::2].T
    count = split.y_train.shape[1]
    targets = (split.y_train - np.nanmean(split.y_train, axis=0)) / np.nanstd(split.y_train, axis=0)
    X, y = (
        torch.tensor(a, dtype=torch.float32)
        for a in (np.c_[split.X_train[rows], outputs], targets[rows, outputs])
    )

    def term(length_scale: float, only: int | None = None) -> gpytorch.kernels.Kernel:
        along, across = RBFKernel(active_dims=[0]), IndexKernel(count, rank=1, active_dims=[1])
        along.lengthscale = length_scale
        if only is not None:
            across.covar_factor.data, across.var = (
                torch.eye(count)[:, [only]],
                torch.full((count,), 1e-8),
            )
        return along * across

    class Model(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.AdditiveKernel(
                term(1.0), term(0.1), *(term(0.3, j) for j in range(count))
            )

        def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    model = Model().train()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    (-gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y)).backward()
    optimizer.step()
