"""From a tile's difference to its errors, its score and its candidates."""

from dataclasses import dataclass

import numpy as np

from sfftcore.backend import Backend
from sfftcore.catalog.candidates import PEAKS, peaks_of
from sfftcore.detect import detection
from sfftcore.detect.residuals import CONSTANT
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.difference.errormap import error_map
from sfftcore.image import DQ, Array
from sfftcore.records import DifferenceRecord
from sfftcore.settings import Settings

STAMPS = "PSF", "RESPONSE", "NOISE", "PIXEL_SCIENCE", "PIXEL_REFERENCE"


@dataclass(frozen=True)
class Searched:
    """A tile's part of `difference.fits`, by extension. Fluxes are in MJy/sr times pixels."""

    planes: dict[str, Array]
    small: dict[str, Array]
    record: DifferenceRecord


def detect(
    subtraction: Subtraction,
    image: Array,
    background: Array,
    settings: Settings,
    seed: int,
    backend: Backend,
) -> Searched:
    """The planes, stamps and tables that the difference `image` of one tile gives."""
    pair = subtraction.pair
    if not pair.valid.any():
        planes = dict.fromkeys(("SCI", "ERR", "SCORE", "FLUX_ERR"), image) | {
            "BACKGROUND": background,
            "DQ": np.full(pair.shape, DQ.NO_DATA | DQ.FEW_SOURCES),
        }
        tables = {"PEAKS": np.zeros(0, PEAKS), "CONSTANT": np.zeros(0, CONSTANT)}
        return Searched(
            planes, dict.fromkeys(STAMPS, pair.science.psf) | tables, DifferenceRecord()
        )
    stated = error_map(subtraction, settings.noise, seed, backend)
    found = detection.detect(subtraction, image, background, stated, settings, backend)
    scored, templates = found.scored, found.scored.templates
    stamps = (
        templates.fitter.psf,
        templates.fitter.response,
        templates.noise.correlation,
        *templates.pixels,
    )
    return Searched(
        {
            "SCI": scored.image,
            "BACKGROUND": found.background,
            "ERR": scored.error,
            "SCORE": scored.flux / scored.flux_error,
            "FLUX_ERR": scored.flux_error,
            "DQ": scored.quality,
        },
        dict(zip(STAMPS, stamps, strict=True))
        | {"PEAKS": peaks_of(found), "CONSTANT": scored.constant},
        found.record,
    )
