"""Settings as the science modules take them. `config/schema.yaml` describes each one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

Settings = Mapping[str, Any]

PAPER_LAMBDA = 3e-5


@dataclass(frozen=True)
class Options:
    @classmethod
    def of(cls, section: Mapping[str, Any]) -> Self:
        """The fields of this class, taken from a section of the resolved settings."""
        return cls(**{field.name: section[field.name] for field in fields(cls)})


@dataclass(frozen=True)
class Variation(Options):
    """How a quantity varies over the frame. `knots` maps "x" and "y" to inner knots."""

    form: str
    degree: int
    knot_spacing: float
    knots: Mapping[str, list[float]] | None


@dataclass(frozen=True)
class KernelOptions(Options):
    half_width: int
    variation: Variation
    scale: Variation
    background: Variation
    objective: str
    regularization: float | str
    penalize_center: bool
    protect_variables: bool
    star_kernels: bool
    tolerance: float
    max_iterations: int

    @classmethod
    def of(cls, section: Mapping[str, Any]) -> Self:
        variations = {name: Variation.of(section[name]) for name in ("scale", "background")}
        return super().of({**section, **variations, "variation": Variation.of(section)})


@dataclass(frozen=True)
class MaskOptions(Options):
    detection_sigma: float
    clip_sigma: float
    max_change_mag: float


@dataclass(frozen=True)
class DecorrelationOptions(Options):
    enabled: bool
    floor: float
    cell: int
    margin: int


@dataclass(frozen=True)
class NoiseOptions(Options):
    method: str
    samples: int
    control: bool
    calibrate: bool
