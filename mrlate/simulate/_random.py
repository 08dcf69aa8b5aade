"""Random draws that the designs share."""

import numpy as np

from mrlate._errors import require_count
from mrlate._limits import MOST_SIMULATED_ROWS
from mrlate._typing import Floats


class Draws:
    """Random columns for ``n`` rows, which may fall into clusters of equal size."""

    def __init__(self, n: int, seed: int | None, clusters: int | None = None) -> None:
        self.n = require_count("n", n, most=MOST_SIMULATED_ROWS)
        self.random = np.random.default_rng(
            None if seed is None else require_count("seed", seed, 0)
        )
        self.units = self.n
        if clusters is not None:
            self.units = require_count("clusters", clusters, most=MOST_SIMULATED_ROWS)
        self.cluster = np.arange(self.n, dtype=np.int64) * self.units // self.n
        self.columns = {} if clusters is None else {"cluster": self.cluster}

    def normal(self, shared: float = 0.0) -> Floats:
        """A standard normal (n,). With clusters, the share ``shared`` of its variance is common."""
        individual = self.random.standard_normal(self.n)
        if not (shared and self.columns):
            return individual
        common = self.random.standard_normal(self.units)[self.cluster]
        return np.sqrt(shared) * common + np.sqrt(1 - shared) * individual

    def correlated(self, correlations: Floats | list[list[float]]) -> Floats:
        """Standard normals (m, n) with the given correlations (m, m)."""
        roots, vectors = np.linalg.eigh(correlations)
        root = (vectors * np.sqrt(np.where(roots > 1e-12, roots, 0))) @ vectors.T
        return root @ self.random.standard_normal((len(root), self.n))

    def event(self, probability: Floats | float) -> np.ndarray:
        """1 with the given probability, else 0, (n,)."""
        return (self.random.random(self.n) < probability).astype(int)

    def assignment(self) -> np.ndarray:
        """A fair coin (n,), tossed once for each cluster if there are any."""
        return self.random.integers(2, size=self.units)[self.cluster]
