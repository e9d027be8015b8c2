"""Every stage of one tile in turn, without the files that the rules put between them."""

from dataclasses import dataclass

from sfftcore.backend import Backend
from sfftcore.difference.decorrelate import Subtraction
from sfftcore.image import UNGUIDED, Array, Guidance, Pair
from sfftcore.kernel.crossconvolve import convolved_pair
from sfftcore.kernel.fit import fit_kernel
from sfftcore.kernel.fitmask import fit_mask
from sfftcore.kernel.fitted import Fit
from sfftcore.pipeline import detecting, subtracting
from sfftcore.records import DifferenceRecord
from sfftcore.settings import Settings


@dataclass(frozen=True)
class Result:
    mask: Array
    fit: Fit
    planes: dict[str, Array]  # These three as in `detecting.Searched`.
    small: dict[str, Array]
    record: DifferenceRecord

    @property
    def snr(self) -> Array:
        return self.planes["SCI"] / self.planes["ERR"]


def match_pair(
    pair: Pair, settings: Settings, backend: Backend, guidance: Guidance = UNGUIDED
) -> tuple[Array, Fit]:
    """The fit mask and the kernel."""
    convolved = convolved_pair(pair, settings.kernel.cross_convolve, backend)
    mask = fit_mask(pair, convolved, settings.mask, guidance)
    return mask, fit_kernel(pair, convolved, mask, settings.kernel, guidance, backend)


def subtract_pair(
    pair: Pair, settings: Settings, backend: Backend, guidance: Guidance = UNGUIDED
) -> Result:
    mask, fit = match_pair(pair, settings, backend, guidance)
    subtraction = Subtraction.of(pair, fit, settings)
    image, background = subtracting.subtract(subtraction, settings, backend)
    found = detecting.detect(subtraction, image, background, settings, settings.seed, backend)
    return Result(
        mask,
        fit,
        found.planes,
        found.small,
        found.record,
    )
