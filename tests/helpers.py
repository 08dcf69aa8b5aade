"""Shorthands for the tests, and MR-LATE as a peer computes it."""

import argparse
import warnings

import numpy as np
from linearmodels import IV2SLS
from scipy.linalg import block_diag

from mrlate import MRLATE, MRLATEWarning


def fit(formula, data, **options):
    names = options.keys() & {"weights", "interact", "adjust", "missing_outcome", "drop_singletons"}
    model = {name: options.pop(name) for name in names}
    return MRLATE.from_formula(formula, data, **model).fit(**options)


def named(options=()):
    """Options of `fit` that name the textbook covariance, unless they name another."""
    options = dict(options)
    return {"cov_type": "robust" if options.get("clusters") is None else "clustered", **options}


def textbook(formula, data, **options):
    """The paper's estimator with other libraries' errors, unless the options say otherwise."""
    return fit(formula, data, **named({"adjust": False, **options}))


def quiet(function, *args, **kwargs):
    """Call something whose warnings are not what the test is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MRLATEWarning)
        return function(*args, **kwargs)


def numbers(results):
    return np.concatenate([results.params, results.std_errors])


def assert_same(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(numbers(ours), numbers(theirs), rtol=tolerance, atol=1e-12)


def stacked(data, controls, instruments, *, weights=None, clusters=None, outcome="y"):
    """The effect and its error from one IV2SLS on the block-diagonal stack of both equations."""
    exog = np.column_stack([np.ones(len(data)), data[controls]])
    marks, z = data[["t_a", "t_b"]].to_numpy(float), data[instruments].to_numpy(float)
    groups = np.arange(len(data)) if clusters is None else data[clusters].to_numpy()
    results = IV2SLS(
        (marks * data[[outcome]].to_numpy()).T.ravel(),
        block_diag(exog, exog),
        block_diag(marks[:, :1], marks[:, 1:]),
        block_diag(z, z),
        weights=None if weights is None else np.tile(data[weights], 2),
    ).fit(cov_type="clustered", clusters=np.concatenate([groups, groups]))
    contrast = np.array([1, -1])
    covariance = results.cov.to_numpy()[-2:, -2:]
    return contrast @ results.params.to_numpy()[-2:], np.sqrt(contrast @ covariance @ contrast)


def chosen_cases(description, *groups):
    """The functions that the command line names, or all of them."""
    cases = {case.__name__: case for group in groups for case in group}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}")
    chosen = parser.parse_args().cases or list(cases)
    if unknown := set(chosen) - set(cases):
        parser.error(f"unknown: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    return [cases[name] for name in chosen]
