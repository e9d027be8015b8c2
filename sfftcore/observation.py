"""What is known of an image before any of its pixels is read."""

from dataclasses import dataclass
from pathlib import Path

from sfftcore.grid import Grid
from sfftcore.optics import Optics


@dataclass(frozen=True)
class Description:
    grid: Grid
    filter: str
    telescope: str
    instrument: str
    target: str
    mjd: float | None
    rolls: list[tuple[float, float]]  # Position angles, each with its share of the exposure.
    pixfrac: float | None  # If the header says that it was drizzled.
    factor: float  # MJy/sr for one unit of the image.
    noise_kind: str | None
    files: list[str]
    poisson: float  # Variance that the noise map lacks, for each MJy/sr of signal.

    @property
    def optics(self) -> Optics:
        return Optics(self.telescope, self.instrument, self.filter)

    @property
    def name(self) -> str:
        return Path(self.files[0]).name
