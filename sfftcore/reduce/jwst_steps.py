"""Every call into `jwst` and `tweakwcs`. They are imported late, once CRDS's environment is set."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

from sfftcore.errors import InputError
from sfftcore.grid import Grid
from sfftcore.image import Array, Box
from sfftcore.reduce import context

CRDS_SERVER = "https://jwst-crds.stsci.edu"
CRDS_OFFLINE = "https://crds-serverless-mode.stsci.edu"  # CRDS opens no connection to this name.
DO_NOT_USE = 1
IN_MEMORY_PIXELS = 40_000_000  # About ten full frames; more are kept on disk, which is slower.
# jwst's default, "1.2 0.7", clips up to a fifth of the flux of an undersampled star.
OUTLIER_DEFAULTS = {"scale": "3.0 2.4"}
# Weights by read noise would change where a ramp lost groups, and bias bright stars.
RESAMPLE_DEFAULTS = {"pixfrac": 1.0, "weight_type": "exptime"}

Steps = Mapping[str, Any]


def use_crds(crds: Mapping[str, Any], online: bool = False) -> None:
    """Pins the context, and keeps every job but the fetch off the network."""
    os.environ.update(
        CRDS_SERVER_URL=os.environ.get("CRDS_SERVER_URL", CRDS_SERVER) if online else CRDS_OFFLINE,
        CRDS_READONLY_CACHE=str(int(not online)),
        STPIPE_DISABLE_CRDS_STEPPARS=str(not crds["step_parameters"]).lower(),
    )
    os.environ.update(
        {f"CRDS_{key.upper()}": crds[key] for key in ("path", "context") if crds[key]}
    )


def without_crds() -> None:
    use_crds({"step_parameters": False, "path": None, "context": None})


def _pipeline(stage: int) -> Any:
    from jwst.pipeline import Detector1Pipeline, Image2Pipeline

    return Detector1Pipeline if stage == 1 else Image2Pipeline


def fetch(path: str, stage: int, steps: Steps, step_parameters: bool) -> None:
    """Brings the reference files of one exposure's stage into the cache, or finds them there."""
    import crds
    from stdatamodels.jwst.datamodels import read_metadata

    pipeline = _pipeline(stage)
    try:
        config, _ = pipeline.build_config(path, steps=steps)
        config.pop("class", None)
        pipeline.from_config_section(config).prefetch(path)
        # Without a parameter file, jwst would quietly run on with other defaults.
        kinds = [each.get_config_reftype() for each in (pipeline, *pipeline.step_defs.values())]
        names = (
            crds.getrecommendations(read_metadata(path), kinds, observatory="jwst")
            if step_parameters
            else {}
        )
        for name in names.values():
            if (
                not name.startswith("NOT FOUND")
                and not Path(crds.locate_file(name, "jwst")).exists()
            ):
                raise FileNotFoundError(name)
    except Exception as error:  # CRDS and stpipe share no exception type.
        raise InputError(_why_unfetched(Path(path).name, str(error))) from error


def _why_unfetched(name: str, fault: str) -> str:
    used = os.environ.get("CRDS_CONTEXT", "")
    if kind := re.search(r"Unknown reference type '(\w+)'", fault):
        return (
            f'jwst asks for a "{kind[1]}" reference file for "{name}", and the CRDS context {used} '
            f"is older than that kind of file. Set reduce.crds.context to {context.suggestion()}."
        )
    return (
        f'The references or step parameters of "{name}" cannot be had ({fault}). '
        "Check reduce.steps, or set reduce.crds.fetch on a machine that can reach CRDS. "
        f"{context.mismatch(used) or ''}"
    ).strip()


def calibrate(path: str, stage: int, steps: Steps, output: Path) -> None:
    result = _pipeline(stage).call(path, steps=steps, configure_log=False)
    save(result if stage == 1 else result[0], output)


def open_image(path: str) -> Any:
    from stdatamodels.jwst import datamodels

    return datamodels.open(path)


def save(model: Any, output: Path) -> None:
    # A model picks its format from the file's suffix, which a temporary name does not have.
    model.to_fits(output, overwrite=True)


def subarray(model: Any) -> Box:
    """The model's place on its detector."""
    y, x = model.meta.subarray.ystart - 1, model.meta.subarray.xstart - 1
    return Box(y, y + model.shape[0], x, x + model.shape[1])


def usable_pixels(model: Any) -> Array:
    return np.where(model.dq & DO_NOT_USE, np.nan, model.data).astype(np.float32)


def flag_snowballs(model: Any) -> Any:
    """Grows the large jumps of a rate or cal image, and marks them so that drizzling skips them."""
    from snowblind import SnowblindStep

    return SnowblindStep.call(model, new_jump_flag=DO_NOT_USE, configure_log=False)


def move(model: Any, before: Array, after: Array) -> None:
    """Corrects the model's WCS so that the places `before`, as [ra or dec, place], are `after`."""
    from jwst.assign_wcs.util import update_s_region_imaging
    from tweakwcs import JWSTWCSCorrector

    corrector = JWSTWCSCorrector(model.meta.wcs, model.meta.wcsinfo.instance)
    old, new = (np.column_stack(corrector.world_to_tanp(*places)) for places in (before, after))
    solution = np.linalg.lstsq(np.column_stack([old, np.ones(len(old))]), new, rcond=None)[0]
    corrector.set_correction(solution[:2].T, solution[2])
    model.meta.wcs = corrector.wcs
    update_s_region_imaging(model)
    model.meta.cal_step.tweakreg = "COMPLETE"


def drizzle(
    paths: Sequence[str], moves: Sequence[Mapping[str, Any]], grid: Grid, steps: Steps, output: Path
) -> None:
    """Moves each file as `register` found, and writes their mosaic on `grid`."""
    files, output = [Path(path).absolute() for path in paths], output.absolute()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        pixels = 0
        for file, places in zip(files, moves, strict=True):
            with open_image(str(file)) as model:
                move(model, np.array(places["before"]), np.array(places["after"]))
                save(model, Path(scratch, file.name))
                pixels += model.data.size
        moved = [Path(scratch, file.name) for file in files]
        save(_combine(moved, grid, steps, pixels > IN_MEMORY_PIXELS), output)


def _combine(paths: Sequence[Path], grid: Grid, steps: Steps, on_disk: bool) -> Any:
    """Outlier rejection, then one mosaic on `grid`. Scratch files go to the working folder."""
    from jwst.datamodels import ModelLibrary
    from jwst.outlier_detection import OutlierDetectionStep
    from jwst.resample import ResampleStep

    members = [{"expname": str(path), "exptype": "science"} for path in paths]
    library = ModelLibrary({"products": [{"name": "mosaic", "members": members}]}, on_disk=on_disk)
    library = OutlierDetectionStep.call(
        library, configure_log=False, **OUTLIER_DEFAULTS | steps["outlier_detection"]
    )
    _write_output_wcs("grid.asdf", grid)
    return ResampleStep.call(
        library,
        output_wcs="grid.asdf",
        configure_log=False,
        **RESAMPLE_DEFAULTS | steps["resample"],
    )


def _write_output_wcs(path: str, grid: Grid) -> None:
    import asdf
    import gwcs
    from astropy import units
    from astropy.coordinates import ICRS
    from astropy.modeling.models import Pix2Sky_TAN
    from gwcs.fitswcs import FITSImagingWCSTransform

    matrix = grid.wcs.pixel_scale_matrix
    scale = float(np.sqrt(abs(np.linalg.det(matrix))))
    place = {"crpix": grid.wcs.wcs.crpix - 1, "crval": grid.wcs.wcs.crval}
    transform = FITSImagingWCSTransform(
        Pix2Sky_TAN(), cdelt=[scale, scale], pc=matrix / scale, **place
    )
    pixels = gwcs.Frame2D(name="detector", unit=(units.pix, units.pix))
    wcs = gwcs.WCS(transform, pixels, gwcs.CelestialFrame(name="world", reference_frame=ICRS()))
    wcs.bounding_box = tuple((-0.5, n - 0.5) for n in grid.shape[::-1])
    wcs.array_shape = grid.shape
    asdf.AsdfFile({"wcs": wcs, "array_shape": list(grid.shape)}).write_to(path)
