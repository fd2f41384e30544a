"""The cross-entropy method's distribution: draw candidates, and move toward the best of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from traffic_gym.core.arrays import Array


@dataclass
class Gaussian:
    """`covariance` is a matrix, or only its diagonal. What is left of the old averages out luck."""

    mean: Array
    covariance: Array

    def improve(
        self,
        returns_of: Callable[[Array], Array],
        count: int,
        elite_share: float,
        random: np.random.Generator,
        extra_spread: float = 0.0,
    ) -> None:
        """One generation of `count` candidates. Only a diagonal takes an `extra_spread`."""
        noise, is_full = random.standard_normal((count, len(self.mean))), self.covariance.ndim == 2
        if is_full:
            steps = noise @ np.linalg.cholesky(self.covariance).T
        else:
            steps = noise * np.sqrt(self.covariance + extra_spread**2)
        ranking = np.argsort(-returns_of(self.mean + steps), kind="stable")
        elite = steps[ranking[: max(round(elite_share * count), 2)]]
        if is_full:  # Taken about the old mean, it stretches along the way that it moves.
            self.covariance += 0.25 * (elite.T @ elite / len(elite) - self.covariance)
            self.covariance += 1e-9 * np.eye(len(self.mean))
        else:
            self.covariance += 0.5 * (elite.var(axis=0) - self.covariance)
        self.mean = self.mean + (0.7 if is_full else 0.5) * elite.mean(axis=0)
