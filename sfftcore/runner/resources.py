"""Memory and run time of each rule from its job's size, and the limits on that size."""

from dataclasses import dataclass
from math import ceil, prod
from typing import Any

from sfftcore.backend import MAX_THREADS
from sfftcore.kernel.parameters import PARAMETERS
from sfftcore.settings import KernelSettings
from sfftcore.sfft.kernel import Model
from sfftcore.sfft.solver import MAX_DENSE, SMALL_SYSTEM
from sfftcore.survey.limits import expected_model, tile_shape
from sfftcore.survey.plan import Plan, Series

THREADED_SECONDS = 10
SPARE_CORE_SECONDS = 0.3  # A shorter job gains nothing from cores that would otherwise idle.
FLOOR_MB = 400
HEADROOM = 1.35
RETRY_GROWTH = 1.5


@dataclass(frozen=True)
class Cost:
    """Measured by `make bench`: a fixed part, and a part for each million pixels."""

    base_mb: float
    mb_per_megapixel: float  # Of a tile; rules that work by blocks have none.
    seconds_per_megapixel: float  # Of a tile, or of the whole grid for those rules.


COSTS = {
    "exposure": Cost(2500, 0, 0),  # One full-frame ramp. An estimate: only small ones have run.
    "register": Cost(250, 0, 0.1),
    "drizzle": Cost(2500, 0, 5),  # An estimate, as above.
    "anchor": Cost(270, 0, 0.3),
    "align": Cost(380, 0, 1),
    "cross_convolve": Cost(125, 70, 0.15),
    "mask": Cost(145, 85, 0.5),
    "solve": Cost(170, 70, 2),
    "gather": Cost(140, 0, 0.05),
    "subtract": Cost(180, 73, 0.7),
    "snr": Cost(155, 110, 1.7),
    "assemble": Cost(210, 0, 0.2),
    "quality": Cost(220, 0, 0.2),
    "check_exposures": Cost(400, 0, 30),  # An estimate, for eight exposures of each place.
    "pair_figures": Cost(190, 0, 0.1),
    "coadd": Cost(190, 0, 0.4),
    "catalog": Cost(330, 0, 0.3),
    "coadd_figure": Cost(160, 0, 0.1),
    "export_object": Cost(600, 0, 0),  # An estimate, for a finder chart of 2,000 pixels a side.
    "summary": Cost(300, 0, 0),
    "evaluate": Cost(300, 150, 100),
    "completeness_round": Cost(300, 170, 7),  # The seconds are for each pair.
    "dense study": Cost(2200, 0, 0),
}
DENSE_STUDY_SECONDS, EXPOSURE_SECONDS = 200, 150
DRIZZLE_MB_PER_MEGAPIXEL = 80  # jwst holds every plane of the whole mosaic.
SUMMARY_MB_PER_PAIR = 3  # Light curves of 2,000 objects, or the page's pictures.
COADD_MB_PER_EPOCH = 45
SECONDS_PER_SAMPLE_AND_MEGAPIXEL = 0.06
# The whitened fit of a rich tile. Its terms and pixels are limited, so a larger tile costs no more.
WHITENED_MB, WHITENED_SECONDS = 620, 7


def _solver_mb(kernel: KernelSettings, model: Model) -> float:
    functions, half_width, unknowns = model.basis.size, model.half_width, model.unknowns
    if kernel.form == "none":
        return 0
    if kernel.objective == "whitened":
        # Each spatial function has its value on every pixel of the fit, and a few copies of its stamp.
        each_function = 2 * PARAMETERS.max_pixels + 4 * functions + 3 * model.side**2
        return WHITENED_MB + functions * each_function * 8e-6
    blocks = functions * min(functions, 36) * (4 * half_width + 1) ** 2 * 8e-6
    if unknowns <= (MAX_DENSE if kernel.regularization == 0 else SMALL_SYSTEM):
        return blocks + unknowns**2 * 8e-6
    copies = 14 if kernel.regularization == "cross_validate" else 2.5
    return copies * blocks + 3 * functions * unknowns * 8e-6


def estimate(
    plan: Plan, rule: str, field: str | None, series: Series | None
) -> tuple[float, float]:
    """The expected peak megabytes and core seconds of one job."""
    cost = COSTS[rule]
    if field is None:
        return cost.base_mb + SUMMARY_MB_PER_PAIR * len(plan.pairs), 10.0 * len(plan.pairs)
    shape = tile_shape(plan, field)
    megapixels = prod(shape if cost.mb_per_megapixel else plan.fields[field].grid.shape) / 1e6
    memory = cost.base_mb + cost.mb_per_megapixel * megapixels
    seconds = cost.seconds_per_megapixel * megapixels
    if series and rule in ("solve", "evaluate"):
        memory += _solver_mb(plan.settings.kernel, expected_model(plan, series))
    if rule == "solve" and plan.settings.kernel.objective == "whitened":
        seconds += WHITENED_SECONDS
    if series and rule == "coadd":
        memory += COADD_MB_PER_EPOCH * len(series.coadded) * min(megapixels, 1)
        seconds *= len(series.coadded)
    if rule == "snr" and plan.settings.noise.sampled:
        seconds += SECONDS_PER_SAMPLE_AND_MEGAPIXEL * plan.settings.noise.samples * megapixels
    if rule == "completeness_round":
        seconds *= sum(pair["field"] == field for pair in plan.pairs)
    if rule == "exposure":
        seconds = EXPOSURE_SECONDS
    if rule == "drizzle":
        memory += DRIZZLE_MB_PER_MEGAPIXEL * megapixels
    if rule == "dense study":
        seconds = DENSE_STUDY_SECONDS
    if rule == "summary":
        memory += SUMMARY_MB_PER_PAIR * len(plan.pairs)
        seconds = 3.0 * len(plan.pairs)
    return memory, seconds


def declared(
    plan: Plan, rule: str, field: str | None, series: Series | None, attempt: int
) -> dict[str, Any]:
    """What a job asks its scheduler for: megabytes, and minutes with room for a slow node."""
    memory, seconds = estimate(plan, rule, field, series)
    growth = RETRY_GROWTH ** (attempt - 1)
    return {
        "mem_mb": ceil(max(FLOOR_MB, HEADROOM * memory) * growth),
        "runtime": ceil((5 + 4 * seconds / 60) * growth),
    }


def threads(plan: Plan, rule: str, field: str, spare_cores: int = 1) -> int:
    """More than one only for a long job: short ones use the cores better side by side."""
    _, seconds = estimate(plan, rule, field, None)
    if seconds > THREADED_SECONDS:
        return MAX_THREADS
    return min(max(spare_cores, 1), MAX_THREADS) if seconds > SPARE_CORE_SECONDS else 1


def largest_job_mb(plan: Plan) -> tuple[str, int]:
    unused = {"evaluate", "dense study", "export_object"}
    unused |= set() if plan.rounds else {"completeness_round"}
    if not any(entry.exposures for entry in plan.entries):
        unused |= {"exposure", "register", "drizzle"}
    if not any(entry.has_exposures for entry in plan.entries):
        unused.add("check_exposures")
    jobs = [
        (rule, declared(plan, rule, series.field, series, 1)["mem_mb"])
        for series in plan.series.values()
        for rule in COSTS
        if rule not in unused
    ]
    return max(jobs, key=lambda job: job[1])
