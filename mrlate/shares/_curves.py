"""The Engel curves of equations 17 and 18, by iterated nonlinear SUR.

Member m's budget share is Rₘ·(δₘ + β·ln(Rₘ·M)). Each function is linear in the covariates, so the
coefficients are a matrix with one row for each function: every R but the last, every δ, then β.
Distribution factors are the last columns, and have coefficients in the R alone.
Iterating SUR to convergence minimises the log determinant of the residuals' covariance.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Mask

MAX_ITERATIONS = 300
_TOLERANCE = 1e-20  # The squared length of the last step, in standard errors of a single row.
_SMALLEST = 1e-3  # A trial may take a share through zero, where its logarithm has to stop.


def all_shares(free: Floats) -> Floats:
    """The shares of all members (n, members), from those of all but the last."""
    return np.column_stack([free, 1 - free.sum(axis=1)])


@dataclass(frozen=True)
class Point:
    """The curves at some coefficients.

    Attributes
    ----------
    coefficients : (functions, p) array
        There are twice as many functions as members.
    shares, logs, levels, residuals : (n, members) array
        R, ln(R·M), δ + β·ln(R·M), and the budget shares less their fit.
    beta : (n, 1) array
        β.
    covariance, objective
        The residuals' covariance (members, members), and half of its log determinant.
    """

    coefficients: Floats
    shares: Floats
    beta: Floats
    logs: Floats
    levels: Floats
    residuals: Floats
    covariance: Floats
    objective: float


@dataclass(frozen=True)
class Curves:
    """The data: budget shares, log expenditure, covariates, and weights that sum to one.

    Attributes
    ----------
    budget, columns : (n, members) and (n, p) array
        The budget shares and the covariates.
    log_expenditure, weights : (n,) array
        One value for each household.
    factors : int
        How many of the columns are distribution factors.
    ridge : float
        Added to the residuals' variances. A tiny one gives a perfect fit a logarithm; a large one
        weights the equations alike, which is safer far from the minimum.
    """

    budget: Floats
    log_expenditure: Floats
    columns: Floats
    weights: Floats
    factors: int = 0
    ridge: float = 1e-14

    @cached_property
    def free(self) -> Mask:
        """Which coefficients (functions, p) are estimated. The others are zero."""
        members, width = self.budget.shape[1], self.columns.shape[1]
        free = np.ones((2 * members, width), dtype=bool)
        free[members - 1 :, width - self.factors :] = False
        return free

    def at(self, coefficients: Floats) -> Point:
        """Evaluate the curves at some coefficients (functions, p)."""
        members, functions = self.budget.shape[1], self.columns @ coefficients.T
        shares, beta = all_shares(functions[:, : members - 1]), functions[:, -1:]
        logs = np.log(np.maximum(np.abs(shares), _SMALLEST)) + self.log_expenditure[:, None]
        levels = functions[:, members - 1 : -1] + beta * logs
        residuals = self.budget - shares * levels
        covariance = residuals.T @ (residuals * self.weights[:, None])
        covariance += self.ridge * np.eye(members)
        objective = np.linalg.slogdet(covariance)[1] / 2
        return Point(coefficients, shares, beta, logs, levels, residuals, covariance, objective)

    def starts(self) -> list[Floats]:
        """Starting values (functions, p) from linear Engel curves, whose slopes are Rₘ·β."""
        members, width = self.budget.shape[1], self.columns.shape[1] - self.factors
        columns = self.columns[:, :width]
        regressors = np.hstack([columns, columns * self.log_expenditure[:, None]])
        weighted = regressors.T * self.weights
        linear = np.linalg.lstsq(weighted @ regressors, weighted @ self.budget, rcond=1e-12)[0].T
        intercepts, slopes = linear[:, :width], linear[:, width:]
        starts = []
        for guess in (slopes[:, 0], np.abs(intercepts[:, 0])):
            shares = guess / guess.sum() if guess.sum() else np.full(members, 1 / members)
            shares = np.where(np.abs(shares) < _SMALLEST, _SMALLEST, shares)[:, None]
            beta = slopes.sum(axis=0)
            deltas = intercepts / shares - np.log(np.abs(shares)) * beta
            starts.append(np.vstack([shares[:-1] * np.eye(1, width), deltas, beta]))
        return [np.pad(start, [(0, 0), (0, self.factors)]) for start in starts]

    def minimise(self, start: Floats, tolerance: float = _TOLERANCE) -> Point:
        """Newton's method, damped towards Gauss-Newton wherever it fails to descend."""
        point, damping = self.at(start), 0.0
        for _ in range(MAX_ITERATIONS):
            scores, information, curvature = self._derivatives(point)
            gradient = ((scores * self.weights[:, None]).T @ self.columns)[self.free]
            hessian, metric = self._summed(information - curvature), None
            while True:
                if damping and metric is None:
                    metric = self._summed(information)
                    metric += 1e-9 * np.trace(metric) / len(metric) * np.eye(len(metric))
                step = _solve(hessian if metric is None else hessian + damping * metric, gradient)
                if step is not None:
                    coefficients = point.coefficients.copy()
                    coefficients[self.free] += step
                    trial = self.at(coefficients)
                    if step @ gradient < tolerance + 1e-28 / np.diag(point.covariance).min():
                        return trial
                    if trial.objective <= point.objective + 1e-13:
                        break
                damping = max(4 * damping, 0.05)
                if damping > 1e12:
                    raise self._failure()
            point = trial
            damping = damping / 4 if damping > 0.01 else 0.0
        raise self._failure()

    def influence(self, point: Point) -> tuple[Floats, Floats]:
        """The influence values (n, free), and the inverse of the information (free, free)."""
        scores, information, _ = self._derivatives(point)
        information = self._summed(information)
        scale = np.sqrt(np.diag(information))
        if not scale.all() or np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < 1e-12:
            raise EstimationError("The resource shares are not identified at the best fit.")
        bread = np.linalg.inv(information)
        by_row = (scores * self.weights[:, None])[:, :, None] * self.columns[:, None]
        return by_row.reshape(len(by_row), -1).compress(self.free.ravel(), axis=1) @ bread, bread

    def _derivatives(self, point: Point) -> tuple[Floats, Floats, Floats]:
        """Each row's score (n, functions), and its Hessian's parts (n, functions, functions)."""
        nobs, members = self.budget.shape
        shares = point.shares
        chain = np.vstack([np.eye(members - 1), -np.ones(members - 1)])  # All shares in the free.
        free, deltas = slice(members - 1), slice(members - 1, -1)
        away = np.abs(shares) > _SMALLEST
        jacobian = np.empty((nobs, members, 2 * members))
        jacobian[:, :, free] = (point.levels + point.beta * away)[:, :, None] * chain
        jacobian[:, :, deltas] = shares[:, :, None] * np.eye(members)
        jacobian[:, :, -1] = shares * point.logs
        precision = np.linalg.inv(point.covariance)
        pulls = point.residuals @ precision
        bend = pulls * point.beta * away / np.where(away, shares, 1)
        curvature = np.zeros((nobs, 2 * members, 2 * members))
        curvature[:, free, free] = np.einsum("nm,ma,mb->nab", bend, chain, chain)
        curvature[:, free, deltas] = pulls[:, None] * chain.T
        curvature[:, free, -1] = (pulls * (point.logs + away)) @ chain
        information = jacobian.swapaxes(1, 2) @ (precision @ jacobian)
        return np.einsum("nm,nmf->nf", pulls, jacobian), information, curvature

    def _summed(self, blocks: Floats) -> Floats:
        """Σ weight · block ⊗ xx′ for the free coefficients, from the blocks' upper halves."""
        functions, width = blocks.shape[1], self.columns.shape[1]
        total = np.empty((functions, width, functions, width))
        for a, b in combinations_with_replacement(range(functions), 2):
            scaled = self.columns * (self.weights * blocks[:, a, b])[:, None]
            total[a, :, b] = total[b, :, a] = scaled.T @ self.columns
        return total[self.free][:, self.free]

    def _failure(self) -> EstimationError:
        return EstimationError(f"The Engel curves did not converge in {MAX_ITERATIONS} iterations.")


def _solve(matrix: Floats, vector: Floats) -> Floats | None:
    """None unless the matrix is positive definite."""
    try:  # Not scipy's solver: its threads and numpy's get in each other's way in a loop.
        np.linalg.cholesky(matrix)
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return None
