"""One object from the candidates of every filter and pair."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sfftcore.image import Array

Row = dict[str, Any]

ALIGNMENT_PIXELS = 0.05  # How well two images agree on a place, however bright the source.


def designation(ra: float, dec: float) -> str:
    """A name from the position, truncated as the IAU asks, to 0.015 arcsec."""
    seconds, arcsec = int(ra % 360 * 240_000), int(abs(dec) * 360_000)
    time = f"{seconds // 3_600_000:02d}{seconds // 60_000 % 60:02d}{seconds % 60_000 / 1000:06.3f}"
    angle = f"{arcsec // 360_000:02d}{arcsec // 6_000 % 60:02d}{arcsec % 6_000 / 100:05.2f}"
    return f"J{time}{'-' if dec < 0 else '+'}{angle}"


def group(points: Array, radii: Array, pair: Array) -> list[list[int]]:
    """Each object's detections, which come and stay in order of time.

    Detections within the larger of their `radii` are one object, unless one `pair` tells them apart.
    """
    tree, groups = KDTree(points), dict[int, list[int]]()
    for own in (np.flatnonzero(pair == each) for each in np.unique(pair)):
        links = [
            (distance, n, first)
            for n, near in zip(own, tree.query_ball_point(points[own], radii.max()), strict=True)
            for first in near
            if first in groups
            and (distance := np.hypot(*points[first] - points[n])) <= max(radii[first], radii[n])
        ]
        joined: dict[int, int] = {}
        taken = set()
        for _, n, first in sorted(links):
            if n not in joined and first not in taken:
                joined[n] = first
                taken.add(first)
        for n in own.tolist():
            groups.setdefault(joined.get(n, n), []).append(n)
    return list(groups.values())


def shared_position(rows: Sequence[Row]) -> Row:
    """The weighted mean of independent detections' x and y, with its errors."""
    position = {}
    for axis in "xy":
        values, errors = np.transpose([(row[axis], row[f"{axis}_err"]) for row in rows])
        if np.isfinite(errors).all():
            weights = 1 / (errors**2 + ALIGNMENT_PIXELS**2)
            weights /= weights.sum()
            variance = weights**2 @ (errors**2 + ALIGNMENT_PIXELS**2)
            position |= {axis: weights @ values, f"{axis}_err": np.sqrt(variance)}
    return position
