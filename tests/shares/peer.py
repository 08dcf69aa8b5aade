"""Iterated nonlinear SUR on scipy's least_squares, as a check and as the benchmark's peer."""

import numpy as np
from scipy.optimize import least_squares


def by_scipy(budget, expenditure, covariates, factors=0):
    """The coefficients in the order of ``params``, and their robust and unadjusted errors.

    The last ``factors`` covariates enter the shares alone.
    """
    x, (nobs, members) = np.column_stack([np.ones(len(budget)), covariates]), budget.shape

    def residuals(coefficients, whiten):
        of_shares, of_tastes = np.split(coefficients, [(members - 1) * x.shape[1]])
        free = x @ of_shares.reshape(members - 1, -1).T
        tastes = x[:, : x.shape[1] - factors] @ of_tastes.reshape(members + 1, -1).T
        deltas, beta = tastes[:, :-1], tastes[:, -1:]
        shares = np.column_stack([free, 1 - free.sum(axis=1)])
        logs = np.log(np.abs(shares) * expenditure[:, None])
        return ((budget - shares * (deltas + beta * logs)) @ whiten).ravel()

    slope, intercept = np.polyfit(np.log(expenditure / members), budget.sum(axis=1), 1)
    start = np.zeros((2 * members, x.shape[1]))
    start[:, 0] = [1 / members] * (members - 1) + [intercept] * members + [slope]
    values = np.append(start[: members - 1], start[members - 1 :, : x.shape[1] - factors])
    whiten = np.eye(members)
    for _ in range(50):
        fit = least_squares(
            residuals, values, args=(whiten,), x_scale="jac", ftol=1e-13, method="lm"
        )
        change, values = np.abs(fit.x - values).max(), fit.x
        errors = residuals(values, np.eye(members)).reshape(nobs, members)
        whiten = np.linalg.cholesky(np.linalg.inv(errors.T @ errors / nobs))
        if change < 1e-5:
            break
    bread = np.linalg.inv(fit.jac.T @ fit.jac)
    scores = (fit.jac * fit.fun[:, None]).reshape(nobs, members, -1).sum(axis=1) @ bread
    return values, np.sqrt((scores**2).sum(axis=0)), np.sqrt(np.diag(bread))
