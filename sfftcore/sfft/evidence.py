"""Solves normal equations under Gaussian priors whose sizes the data choose.

The coefficients come in groups, and those of a group share one prior variance. It is the one under
which the data are likeliest, whatever the coefficients are: the maximum of the evidence (MacKay 1992).
"""

from dataclasses import dataclass

import numpy as np

from sfftcore.backend import Backend, DeviceArray
from sfftcore.errors import ConvergenceError
from sfftcore.image import Array
from sfftcore.sfft.weighted import Equations

# A group that could change the chi-squared by less than this is left out of the equations.
NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Priors:
    """A Gaussian of mean zero for each coefficient."""

    groups: Array  # [term]: its group.
    variances: Array  # [group]: where the search starts.
    # [group]: a hyperprior that favours a variance of zero, as if so many more coefficients had been
    # measured and found to be zero. NaN keeps the group's variance as it is.
    pseudo_counts: Array


@dataclass(frozen=True)
class Posterior:
    coefficients: Array  # [term]
    variances: Array  # [group]: of the priors.
    measured: Array  # [term]: the share of its prior variance that the data remove, from 0 to 1.
    iterations: int
    used: Array  # The terms that were not left out,
    root: DeviceArray  # and R for which R' R is their covariance.
    backend: Backend

    def covariance(self, count: int) -> Array:
        """Of the first `count` coefficients, whatever the others are."""
        used = self.used[self.used < count]
        root, covariance = self.root[:, : len(used)], np.zeros((count, count))
        covariance[np.ix_(used, used)] = self.backend.to_host(root.T @ root)
        return covariance


def solve_by_evidence(
    equations: Equations, priors: Priors, tolerance: float, max_iterations: int, backend: Backend
) -> Posterior:
    """The most probable coefficients c, under the priors that the data choose.

    Each iteration solves the equations, and then gives each group the variance

        sum c^2 / (sum measured + pseudo_counts)

    with `measured` as in `Posterior` and `pseudo_counts` as in `Priors`. A group that the data do not
    call for dwindles to nothing. The iterations end when the model has moved by less than `tolerance`
    sigmas for each term.
    """
    xp, groups, variances = backend.xp, priors.groups, priors.variances
    information = np.bincount(groups, backend.to_host(xp.diag(equations.matrix)), len(variances))
    limit = tolerance**2 * len(groups)
    coefficients = np.zeros(len(groups))
    for iteration in range(1, max_iterations + 1):
        used = np.flatnonzero((information * variances > NEGLIGIBLE)[groups])
        prior_variance = variances[groups[used]]
        root = _covariance_root(equations.matrix, used, prior_variance, backend)
        before, coefficients = coefficients, np.zeros(len(groups))
        coefficients[used] = backend.to_host(root @ equations.vector[xp.asarray(used)] @ root)
        step = xp.asarray(coefficients - before)
        moved = float(step @ equations.matrix @ step)
        measured = np.zeros(len(groups))
        measured[used] = 1 - backend.to_host(xp.einsum("ij,ij->j", root, root)) / prior_variance
        if moved <= limit:
            return Posterior(coefficients, variances, measured, iteration, used, root, backend)
        squares = np.bincount(groups, coefficients**2, len(variances))
        count = np.bincount(groups, measured, len(variances)) + priors.pseudo_counts
        variances = np.where(np.isnan(priors.pseudo_counts), variances, squares / count)
    raise ConvergenceError(max_iterations, moved, limit)


def _covariance_root(
    matrix: DeviceArray, used: Array, prior_variance: Array, backend: Backend
) -> DeviceArray:
    """R for which R' R is the inverse of (matrix + 1 / prior_variance), on the `used` terms."""
    xp, index = backend.xp, backend.xp.asarray(used)
    precision = matrix.take(index, axis=0).take(index, axis=1)
    diagonal = xp.arange(len(used))
    precision[diagonal, diagonal] += xp.asarray(1 / prior_variance)
    return backend.inverse_factor(precision)
