"""Cross-correlations of basis-weighted images at small lags, from local FFTs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import next_fast_len

from sfftcore.backend import Backend, DeviceArray
from sfftcore.image import Array, Box, Shape
from sfftcore.sfft.basis import Basis

GROUP_SIDE = 320  # Blocks in a group share their functions, and one inverse transform.
BLOCK_SIDE = 80  # Small enough to skip the empty parts of a mask, large beside the lags.


@dataclass(frozen=True)
class Weighted:
    """The images B_j `image`, one for each function of `basis`; zero outside the frame."""

    image: Array
    basis: Basis


@dataclass(frozen=True)
class Partial:
    """One group's share of sum_x left_i(x) right_j(x + lag), as [i, j, lag y, lag x]."""

    left: Array
    rights: list[Array]
    values: list[DeviceArray]


def correlate(
    left: Weighted, rights: Sequence[tuple[Weighted, Box]], backend: Backend
) -> Iterator[Partial]:
    """Correlate `left` with each right image at its box of lags; the boxes are of one shape."""
    xp, frame, count = backend.xp, Box.of(left.basis.shape), rights[0][1].shape

    def has_work(block: Box) -> bool:
        return bool(left.image[block.slices].any()) and any(
            right.image[(_reached(block, lags) & frame).slices].any() for right, lags in rights
        )

    def work(task: tuple[Box, list[Box]]) -> Partial:
        group, blocks = task
        longest = np.max([block.shape for block in blocks], axis=0) + count - 1
        size = next_fast_len(int(longest[0]), real=True), next_fast_len(int(longest[1]), real=True)
        left_terms = left.basis.active(group)
        terms = [right.basis.active(_reached(group, lags)) for right, lags in rights]
        first = _spectra([(left, left_terms, blocks)], size, backend)
        patches = [
            (right, its_terms, [_reached(block, lags) for block in blocks])
            for (right, lags), its_terms in zip(rights, terms, strict=True)
        ]
        power = xp.conj(first, first) @ _spectra(patches, size, backend).transpose(0, 2, 1)
        values = _first_lags(power, size, count, backend)
        edges = np.cumsum([0, *map(len, terms)]).tolist()
        return Partial(left_terms, terms, [values[:, a:b] for a, b in pairwise(edges)])

    groups = left.basis.boxes(frame, GROUP_SIDE)
    tasks = [(g, list(filter(has_work, left.basis.boxes(g, BLOCK_SIDE)))) for g in groups]
    return backend.map(work, [task for task in tasks if task[1]])


def _reached(box: Box, lags: Box) -> Box:
    return Box(box.y0 + lags.y0, box.y1 + lags.y1 - 1, box.x0 + lags.x0, box.x1 + lags.x1 - 1)


def _spectra(
    sources: list[tuple[Weighted, Array, list[Box]]], size: Shape, backend: Backend
) -> DeviceArray:
    """Transforms of each source's functions in each of its boxes, as [frequency, function, box]."""
    xp, kind = backend.xp, sources[0][0].image.dtype
    shape = size[0] * (size[1] // 2 + 1), sum(len(terms) for _, terms, _ in sources)
    result = xp.zeros((*shape, len(sources[0][2])), np.result_type(kind, np.complex64))
    done = 0
    for source, terms, boxes in sources:
        patches = np.zeros((len(boxes), *size), kind)
        for patch, box in zip(patches, boxes, strict=True):
            inside = box & Box.of(source.image.shape)
            patch[inside.within(box)] = source.image[inside.slices]
        y = np.add.outer([box.y0 for box in boxes], np.arange(size[0]))
        x = np.add.outer([box.x0 for box in boxes], np.arange(size[1]))
        along_y, along_x = source.basis.y.at_pixels(y), source.basis.x.at_pixels(x)
        iy, ix = (index[terms] for index in source.basis.terms)
        on_device = xp.asarray(patches)
        # The basis is separable: functions that share their x factor share the row transforms.
        for column in np.unique(ix):
            rows = backend.fft.rfft(on_device * xp.asarray(along_x[:, None, :, column], kind))
            for n in np.flatnonzero(ix == column).tolist():
                planes = rows * xp.asarray(along_y[..., iy[n], None], rows.dtype)
                planes = backend.fft.fft(planes, axis=1, overwrite_x=True)
                result[:, done + n] = planes.reshape(len(boxes), -1).T
        done += len(terms)
    return result


def _first_lags(power: DeviceArray, size: Shape, count: Shape, backend: Backend) -> DeviceArray:
    """[i, j, y, x] from [frequency, i, j]. For so few lags, two products beat an inverse FFT."""
    columns = np.arange(size[1] // 2 + 1)
    waves_y = np.exp(2j * np.pi / size[0] * np.outer(np.arange(count[0]), np.arange(size[0])))
    waves_x = np.exp(2j * np.pi / size[1] * np.outer(np.arange(count[1]), columns))
    waves_x *= np.where(2 * columns % size[1] == 0, 1, 2) / (size[0] * size[1])
    rows = backend.xp.asarray(waves_y, power.dtype) @ power.reshape(size[0], -1)
    lags = backend.xp.asarray(waves_x, power.dtype) @ rows.reshape(count[0], len(columns), -1)
    return lags.real.transpose(2, 0, 1).reshape(*power.shape[1:], *count)
