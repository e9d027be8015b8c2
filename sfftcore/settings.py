"""The settings, typed and frozen. `config/schema.yaml` describes each key and its allowed values."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict

PAPER_LAMBDA = 3e-5

Auto = Literal["auto"]


class Section(BaseModel):
    """A group of keys. None has a default here: those are in `config/defaults.yaml`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def subset(cls, values: Mapping[str, Any]) -> Self:
        """Just these checked values, as a rule gets them.

        Reading any other key raises AttributeError, so no job can use a setting that its rule does
        not declare.
        """
        fields = dict(values)
        for name, value in values.items():
            kind = cls.model_fields[name].annotation
            if isinstance(kind, type) and issubclass(kind, Section):
                fields[name] = kind.subset(value)
        return cls.model_construct(**fields)


class AlignSettings(Section):
    refine: bool
    pixels: bool
    max_offset_arcsec: float
    reject_outliers: bool
    subtract_sky: bool
    sky: str
    sky_box: float
    catalog: str | None
    grid: str | None
    region: dict[str, Any] | None


class PsfSettings(Section):
    source: str
    extrapolate: bool
    refine: bool


class MaskSettings(Section):
    file: str | None
    regions: str | None
    detection_sigma: float
    clip_sigma: float
    max_change_mag: float


class Variation(Section):
    """How a quantity varies over the frame. `knots` maps "x" and "y" to inner knots."""

    form: str
    degree: int
    knot_spacing: float | Auto
    knots: dict[str, list[float]] | None


class KernelSettings(Variation):
    half_width: int | Auto
    scale: Variation
    background: Variation
    cross_convolve: bool
    objective: str
    regularization: float | str
    regularization_weights: str | None
    penalize_center: bool
    protect_variables: bool
    star_kernels: bool
    tolerance: float
    max_iterations: int


class BackgroundSettings(Section):
    enabled: bool
    box: int


class DecorrelationSettings(Section):
    enabled: bool
    floor: float
    cell: int
    margin: int


class NoiseSettings(Section):
    method: str
    samples: int
    control: bool
    calibrate: bool

    @property
    def sampled(self) -> bool:
        """Whether Monte Carlo samples are drawn, in place of the closed form that they converge to."""
        return self.method == "montecarlo" and not self.control


class TileSettings(Section):
    size: int
    overlap: int


class DetectSettings(Section):
    threshold: float
    min_reliability: float | Auto
    match_arcsec: float


class QualitySettings(Section):
    max_source_excess: float
    max_scale_error: float
    max_offset_pixels: float


class CoaddSettings(Section):
    epochs: list[str] | None


class EvaluateSettings(Section):
    injection: bool
    injection_rounds: int
    completeness: bool
    completeness_sources: int
    sources: str | None
    comparison: bool
    sweep: bool


class ExportSettings(Section):
    reporter: str | None
    tns_group: int | None


class Settings(Section):
    format: int
    epochs: str | None
    exposures: str | None
    results: str
    preset: str
    pairs: str | list[list[str]]
    device: str
    seed: int
    targets: str | None
    marks: str | list[str] | None
    catalogs: str | list[str] | None
    baseline: str | list[str]
    keep_intermediates: bool
    align: AlignSettings
    psf: PsfSettings
    mask: MaskSettings
    kernel: KernelSettings
    background: BackgroundSettings
    decorrelation: DecorrelationSettings
    noise: NoiseSettings
    tiles: TileSettings
    detect: DetectSettings
    quality: QualitySettings
    coadd: CoaddSettings
    evaluate: EvaluateSettings
    export: ExportSettings
    reduce: dict[str, Any]  # Mostly parameters for `jwst`, which no schema of ours can type.
