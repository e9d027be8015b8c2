"""Which exposures of a mosaic cover each place, and from where on their detector."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sfftcore.grid import Grid
from sfftcore.image import Array
from sfftcore.observation import Description, Pointing
from sfftcore.psf.transform import detector_axes
from sfftcore.psfmap import mesh_points

SAME_DITHER_PIXELS = 1.5  # Closer exposures put a defect on the same source.
MAX_DITHERS = 16  # With more, one exposure's defect is too diluted to repeat visibly.


def covering(metadata: Description, context: Array | None) -> Array | None:
    """Seconds as [pointing, mesh row, mesh column], from the `context` map or the footprints."""
    seconds = np.array([each.seconds for each in metadata.pointings])[:, None, None]
    if context is not None and len(context) >= len(seconds) > 0:
        return seconds * context[: len(seconds)]
    if not metadata.pointings or any(each.corners is None for each in metadata.pointings):
        return None
    x, y = mesh_points(metadata.grid.shape)
    inside = []
    for pointing in metadata.pointings:
        corners = _corners(pointing, metadata.grid)
        edges = np.roll(corners, -1) - corners
        sides = ((x + 1j * y)[..., None] - corners) * edges.conj()
        inside.append((sides.imag >= 0).all(axis=-1) | (sides.imag <= 0).all(axis=-1))
    return seconds * np.array(inside)


def _corners(pointing: Pointing, grid: Grid) -> Array:
    assert pointing.corners is not None
    x, y = grid.pixels(*pointing.corners)
    return x + 1j * y


def detector_places(
    metadata: Description, pointing: Pointing, side: float
) -> tuple[Array, Array] | None:
    """The detector's x and y under each mesh point; None where that cannot be told."""
    x, y = mesh_points(metadata.grid.shape)
    if metadata.on_detector:
        return x + metadata.on_detector.x0, y + metadata.on_detector.y0
    pixel, (rows, columns) = metadata.optics.detector_arcsec, metadata.grid.shape
    if pointing.corners is not None:
        middle = _corners(pointing, metadata.grid).mean()
    elif 0.8 < max(rows, columns) * metadata.grid.pixel_arcsec / (side * pixel) < 1.5:
        middle = complex(columns - 1, rows - 1) / 2  # The mosaic is of about one detector.
    else:
        return None
    turn = np.linalg.solve(detector_axes(pointing.angle, pixel), metadata.grid.axes)
    along_x, along_y = np.tensordot(turn, [x - middle.real, y - middle.imag], 1)
    x0, y0 = pointing.middle or ((side - 1) / 2,) * 2
    return along_x + x0, along_y + y0


def typical_position(metadata: Description, seconds: Array | None) -> tuple[str, list[int]]:
    """The detector that gave the image most of its exposure, and the mean x and y on it, if known."""
    assert metadata.optics.camera
    side, weights = metadata.optics.camera.side, None
    pointing = (metadata.pointings or [Pointing(0, 1, metadata.detector)])[0]
    if seconds is not None and seconds.any():
        deepest = seconds.sum(axis=(1, 2)).argmax()
        pointing, weights = metadata.pointings[deepest], seconds[deepest]
    places = detector_places(metadata, pointing, side) or ()
    means = [np.average(each, weights=weights) for each in places]
    return pointing.detector, np.clip(means, 0, side - 1).astype(int).tolist()


def dither_offsets(metadata: Description, grid: Grid) -> list[tuple[float, float]]:
    """x and y on the grid between the images of one detector pixel; one of each opposite two."""
    offsets = []
    for one, other in combinations(metadata.pointings[: MAX_DITHERS**2], 2):
        if one.detector != other.detector or abs(one.angle - other.angle) > 0.05:
            continue
        if one.offset_arcsec and other.offset_arcsec and one.offset_arcsec != other.offset_arcsec:
            step = np.subtract(one.offset_arcsec, other.offset_arcsec)
            offsets.append(complex(*np.linalg.solve(grid.axes, detector_axes(one.angle, 1) @ step)))
        elif one.corners is not None and other.corners is not None:
            offsets.append((_corners(one, grid) - _corners(other, grid)).mean())
    return _distinct(offsets)


def frame_offsets(frames: Sequence[Grid], grid: Grid) -> list[tuple[float, float]]:
    """The same for frames that are listed as one epoch. Those that hardly overlap are no dithers."""
    frames = frames[: MAX_DITHERS**2]
    middles = [complex(*grid.pixels(*each.sky(*np.array(each.shape[::-1]) / 2))) for each in frames]
    reach = min(frames[0].shape) * frames[0].pixel_arcsec / grid.pixel_arcsec / 2
    offsets = (one - other for one, other in combinations(middles, 2))
    return _distinct([offset for offset in offsets if abs(offset) < reach])


def _distinct(candidates: Sequence[complex]) -> list[tuple[float, float]]:
    offsets: list[complex] = []
    for offset in candidates:
        apart = [abs(offset - sign * known) for known in (0, *offsets) for sign in (1, -1)]
        if min(apart) > SAME_DITHER_PIXELS:
            offsets.append(offset)
    too_many = len(offsets) > MAX_DITHERS * (MAX_DITHERS - 1) / 2
    return [] if too_many else [(round(each.real, 2), round(each.imag, 2)) for each in offsets]
