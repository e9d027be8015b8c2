"""An object's flux in each epoch of one filter, from its differences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sfftcore.image import Array

Baseline = str | Sequence[int]  # "first", "last", "faintest", or the epochs' indices.


@dataclass(frozen=True)
class Curve:
    """Fluxes up to a constant. Each epoch's noise is its own, so the errors are independent."""

    flux: Array  # NaN where no pair measures the epoch.
    variance: Array
    systematic: Array  # What the fluxes gain if every difference grows by its systematic error.
    group: Array  # Epochs that no chain of pairs joins have different constants.


@dataclass(frozen=True)
class Points:
    """Fluxes over a baseline. Two points' covariance is the product of their `shared` errors."""

    flux: Array
    error: Array
    shared: Array
    systematic: Array
    in_baseline: Array


def design(pairs: Sequence[tuple[Sequence[int], int]], weights: Array) -> Array:
    """[pair, epoch]: what each difference holds of each epoch.

    A pair is the epochs of its reference, which enter it by their `weights`, and its science epoch.
    """
    matrix = np.zeros((len(pairs), len(weights)))
    for row, (members, science) in zip(matrix, pairs, strict=True):
        shares = np.nan_to_num(weights[list(members)])
        if shares.sum() > 0:
            row[list(members)], row[science] = -shares / shares.sum(), 1
    return matrix


def solve(matrix: Array, flux: Array, error: Array, systematic: Array, noise: Array) -> Curve:
    """From each pair's measurement. `noise` is each epoch's variance, up to a factor."""
    used = np.isfinite(flux) & (error > 0) & matrix.any(axis=1)
    matrix, flux, error = matrix[used], flux[used], error[used]
    holds = (matrix != 0).astype(float)
    seen = holds.any(axis=0)
    known = noise[seen & (noise > 0)]
    noise = np.where(noise > 0, noise, known.max() if known.size else 1)
    # The pairs' errors are calibrated, and hold the mismatch. `noise` only shares them out.
    factors = error**2 / (matrix**2 @ noise)
    variance = noise * (factors @ holds) / np.maximum(holds.sum(axis=0), 1)
    inverse = np.linalg.pinv(matrix / error[:, None], 1e-9) / error
    joined = holds.T @ holds > 0
    for _ in range(len(noise).bit_length()):
        joined = joined @ joined
    return Curve(
        np.where(seen, inverse @ flux, np.nan),
        np.where(seen, variance, np.nan),
        inverse @ (np.sign(flux) * np.nan_to_num(systematic[used])),
        np.where(seen, joined.argmax(axis=1), -1),
    )


def on_baseline(curve: Curve, baseline: Baseline) -> Points:
    """NaN for the epochs that cannot be tied to the baseline.

    Where none of the listed epochs has data, the faintest one serves.
    """
    seen = np.flatnonzero(np.isfinite(curve.flux))
    chosen = np.zeros(len(curve.flux), bool)
    if not len(seen):
        return Points(curve.flux, curve.flux, curve.flux, curve.flux, chosen)
    listed = [] if isinstance(baseline, str) else [n for n in seen if n in baseline]
    ends = {"first": [seen[0]], "last": [seen[-1]]}.get(str(baseline))
    if not (epochs := listed or ends):
        largest = seen[curve.group[seen] == np.bincount(curve.group[seen]).argmax()]
        epochs = [largest[curve.flux[largest].argmin()]]
    tied = curve.group == curve.group[epochs[0]]
    chosen[epochs] = tied[epochs]
    weights = 1 / curve.variance[chosen]
    flux, systematic = (
        np.where(tied, each - np.average(each[chosen], weights=weights), np.nan)
        for each in (curve.flux, curve.systematic)
    )
    # A baseline epoch keeps its own error: it is the measurement that the source was absent.
    shared = np.where(chosen, 0, weights.sum() ** -0.5)
    return Points(flux, np.sqrt(curve.variance + shared**2), shared, abs(systematic), chosen)


def change(curve: Curve) -> tuple[float, float, float, int]:
    """The most significant change between two epochs and its error; and the chi-square against a
    constant source, with its degrees of freedom."""
    joined = (curve.group[:, None] == curve.group) & (curve.group >= 0)
    earlier, later = np.nonzero(np.triu(joined, 1))
    if not len(earlier):
        return np.nan, np.nan, np.nan, 0
    steps = curve.flux[later] - curve.flux[earlier]
    errors = np.sqrt(curve.variance[later] + curve.variance[earlier])
    best, seen = abs(steps / errors).argmax(), curve.group >= 0
    weights, flux = 1 / curve.variance[seen], curve.flux[seen]
    joined = joined[np.ix_(seen, seen)]
    chi2 = weights @ (flux - joined @ (weights * flux) / (joined @ weights)) ** 2
    return steps[best], errors[best], chi2, int(seen.sum()) - len(set(curve.group[seen]))


def in_sigmas(chi2: Array, dof: Array) -> Array:
    """The Gaussian deviation, of either sign, that is as rare as this chi-square."""
    with np.errstate(all="ignore"):
        exact = -special.ndtri(special.chdtrc(dof, chi2) / 2)
        far = np.sqrt(chi2 - (dof - 1) * (np.log(chi2 / dof) + 1))  # Where the chance underflows.
    return np.where(np.isinf(exact), far, abs(exact))
