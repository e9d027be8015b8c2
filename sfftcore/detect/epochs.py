"""From the fluxes of a filter's pairs to those of its epochs, at any number of positions or pixels.

A pair measures  F_science - F_reference,  and each epoch's noise is its own. So the epochs' fluxes
follow, up to one constant, by adding pairs along a tree that joins them. A pair that would close a
loop holds no new noise, and is not needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfftcore.detect.products import Series
from sfftcore.image import Array

Measured = tuple[Array, Array, Array, Array]  # A pair's flux, its error, and `science_shares`.


class Link(NamedTuple):
    """A pair, between two nodes of the tree."""

    bad: bool
    first: int
    second: int
    step: Array
    variance: Array
    share: Array  # The science epoch's, of the noise.


def by_epoch(series: Series, measured: Sequence[Measured]) -> tuple[Array, Array]:
    """Fluxes and their variances as [epoch, ...]; NaN where no chain of pairs reaches an epoch.

    The mean of the coadded epochs is one more node of the tree. An epoch with the share w of that
    mean lies (1 - w) times as far from it as from the coadd of the others.
    """
    labels, mean = list(series.epochs), len(series.epochs)
    coadded = {label for pair in series.pairs for label in pair.epochs[0].epochs} & set(labels)
    shape = mean + 1, *measured[0][0].shape
    flux, links = np.full(shape, np.nan, np.float32), []
    for pair, (step, error, share, sky_share) in zip(series.pairs, measured, strict=True):
        first = labels.index(pair.labels[0]) if pair.labels[0] in labels else mean
        if first == mean and pair.labels[1] in coadded:
            step = step * sky_share
        total = np.where(np.isfinite(step), error**2, np.nan)
        links.append(Link(pair.bad, first, labels.index(pair.labels[1]), step, total, share))
    started, waiting = np.zeros(shape[1:], bool), np.inf
    while waiting > (waiting := int(np.isnan(flux).sum())):
        for _, first, second, step, _, _ in sorted(links, key=lambda link: link.bad):
            flux[first][np.isfinite(step) & ~started] = 0
            started |= np.isfinite(step)
            np.copyto(flux[second], flux[first] + step, where=np.isnan(flux[second]))
            np.copyto(flux[first], flux[second] - step, where=np.isnan(flux[first]))
    variance = _variances(links, shape, mean)
    # An epoch that is only ever seen within the coadd is taken to be at its level.
    for label in coadded - {label for pair in series.pairs for label in pair.labels}:
        flux[labels.index(label)], variance[labels.index(label)] = (
            flux[mean],
            len(coadded) * variance[mean],
        )
    return flux[:mean], np.where(np.isfinite(flux), variance, np.nan)[:mean]


def _variances(links: Sequence[Link], shape: tuple[int, ...], coadd: int) -> Array:
    """Each node's variance, such that a pair's two nodes add up to the pair's.

    A pair's variance also holds its own mismatch, which other pairs do not share. So a reference
    has the least that any pair gives it, and each science epoch has the rest of its pair's:

        var_reference = min over its pairs of (1 - share) x var_pair
        var_science   = var_pair - var_reference

    The node `coadd` stands for another reference in each pair, so there each epoch keeps its share.
    """
    least = np.full(shape, np.nan, np.float32)
    for link in links:
        for node, share in (link.first, 1 - link.share), (link.second, link.share):
            least[node] = np.fmin(least[node], share * link.variance)
    rest = np.full(shape, np.nan, np.float32)
    for link in (each for each in links if each.first != coadd):
        rest[link.second] = np.fmin(rest[link.second], link.variance - least[link.first])
    return np.fmax(least, rest)


def common_scales(series: Series) -> Array:
    """For each pair, the factor that takes its fluxes to the scale of the median science epoch.

    It comes from the kernels, which do the work of comparison stars. For calibrated images it is within
    a few percent of 1, and takes out what the errors of the epochs' PSFs would add to a light curve.
    """
    half, nominal = np.full(1, 0.5), any(each.nominal_calibration for each in series.records)
    # A failed subtraction's scale does not overrule a true calibration.
    scales = [
        1 if pair.bad and not nominal else pair.record.point_scale or pair.record.photometric_scale
        for pair in series.pairs
    ]
    steps = [(np.log([scale]), half, half, 2 * half) for scale in scales]
    science = [list(series.epochs).index(pair.labels[1]) for pair in series.pairs]
    logs = np.nan_to_num(by_epoch(series, steps)[0][science, 0])
    return np.exp(np.median(logs) - logs)
