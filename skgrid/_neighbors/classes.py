"""The likelihood of class labels: one against all, with the Pólya-Gamma variables tied.

Given ``ω``, a label is a Gaussian observation of its class's logit, with precision ``ω``. All rows
and classes share one learned ``ω``, so one factorisation serves every class. The local GPs work on
the labels less their base rates with a noise of 1, and logits are those divided by ``ω``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logit, softmax

from .auxiliary import Integral, logistic_integral, polya_gamma_log_density
from .likelihoods import Held, Likelihood, Score


@dataclass(frozen=True)
class OneAgainstAll(Likelihood):
    """``theta`` is ``log ω``, and then a shift of each class's logit from its base rate."""

    rates: np.ndarray
    has_noise: ClassVar[bool] = False
    most_neighbors: ClassVar[int] = 128

    @property
    def omega(self) -> float:
        return float(np.exp(self.theta[0]))

    @property
    def bounds(self) -> np.ndarray:
        return np.array([np.log([0.01, 2.5]), *[(-10.0, 10.0)] * len(self.rates)])

    def prior(self) -> tuple[float, np.ndarray]:
        value, slope = polya_gamma_log_density(self.omega)
        return value + self.theta[0], np.r_[slope + 1, np.zeros(len(self.rates))]

    def _against_all(self, mean: np.ndarray, variance: np.ndarray) -> Integral:
        logits = logit(self.rates) + self.theta[1:] + mean / self.omega
        return logistic_integral(1.0, 1.0, logits, variance[:, None] / self.omega)

    def probabilities(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return softmax(self._against_all(mean, variance).value, axis=1)

    def score(self, held: Held) -> Score:
        found = self._against_all(held.mean, held.variance)
        eye = np.eye(len(self.rates))
        shares = held.values + self.rates
        chances = softmax(found.value, axis=1)
        by_variance = found.by_variance / self.omega
        by_omega = -found.by_mean * held.mean / self.omega - by_variance * held.variance[:, None]
        by_shift = found.by_mean[:, :, None] * eye
        middle = np.stack([by_variance, 0 * by_omega, by_omega], axis=2)
        slopes = np.concatenate([by_shift / self.omega, middle, by_shift], axis=2)
        slopes -= chances[:, None, :] @ slopes
        return Score(
            held.weights * np.vecdot(shares, np.log(chances + 1e-300)),
            held.weights[:, None] * (shares[:, None, :] @ slopes)[:, 0],
            np.sqrt(held.weights[:, None] * chances)[..., None] * slopes,
        )
