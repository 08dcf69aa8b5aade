"""P-values adjusted for testing several hypotheses, by Romano and Wolf's (2005) step-down."""

import numpy as np
from scipy import special

from mrlate._typing import Floats

DRAWS = 100_000
_BATCH = 10_000
_FEWEST = 20  # Draws beyond a score, below which their share is too noisy to use.


def romano_wolf(pvalues: Floats, correlation: Floats, seed: int) -> Floats:
    """The chance that the largest of the scores still in play exceeds each one.

    Each p-value becomes a normal score, so it may have come from any test. The result lies between
    that p-value and Holm's. A NaN stays, and is not counted among the hypotheses.
    """
    order = np.argsort(pvalues, kind="stable")[: np.count_nonzero(~np.isnan(pvalues))]
    ranked, random = pvalues[order], np.random.default_rng(seed)
    roots, vectors = np.linalg.eigh(correlation[np.ix_(order, order)])
    root = (vectors * np.sqrt(np.maximum(roots, 0))) @ vectors.T
    scores, beyond = -special.ndtri(ranked / 2), np.zeros(len(order))
    for _ in range(DRAWS // _BATCH):
        draws = np.abs(random.standard_normal((_BATCH, len(order))) @ root)
        largest_left = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        beyond += (largest_left >= scores).sum(axis=0)
    holm = np.minimum(ranked * np.arange(len(order), 0, -1), 1)
    steps = np.where(beyond < _FEWEST, holm, np.clip(beyond / DRAWS, ranked, holm))
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(steps)
    return adjusted
