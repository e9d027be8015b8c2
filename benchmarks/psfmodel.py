"""Fits the PSF model's constants to in-flight PSFs, and tests them on filters left out of the fit.

`psfmodel.py` prints the flux errors of the shipped constants; with `--fit` it fits new ones.
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
from astropy.io import fits
from common import DATA, print_table, require_data
from scipy.optimize import least_squares

from sfftcore.optics import Optics
from sfftcore.psf import measure, model
from sfftcore.psf.transform import integrate_pixels, regrid

CEERS_STEP, CEERS_PIXEL = 0.015, 0.03  # Of the stamps, and of the mosaics that they came from.
FITTED = ("F115W", "F200W", "F356W")
LEFT_OUT = ("F150W", "F277W", "F444W")
# STScI's encircled energy of UVIS2 (wfc3uvis2_aper_007_syn.csv), at these radii in arcseconds.
UVIS_RADII = (0.08, 0.12, 0.16, 0.2, 0.28, 0.4, 0.59, 0.79)
UVIS = {
    "F475W": (0.593, 0.755, 0.819, 0.851, 0.884, 0.909, 0.930, 0.941),
    "F606W": (0.588, 0.755, 0.822, 0.851, 0.887, 0.912, 0.934, 0.946),
    "F763M": (0.555, 0.715, 0.811, 0.842, 0.870, 0.904, 0.932, 0.947),
}
perfect = cache(model.diffraction)


def stamp_of(optics, constants, step, boxes):
    """The model on pixels of `step` arcseconds, after these boxcars, as shares of all the light."""
    wavefront, diffusion = constants
    camera = replace(optics.camera, diffusion=diffusion[optics.channel])
    stamp, scale = model.degraded(*perfect(optics), optics, camera, wavefront)
    for width in boxes:
        stamp = integrate_pixels(stamp, width / scale, recorded=False)
    return stamp.sum() * regrid(stamp, scale * np.eye(2), step * np.eye(2))


def encircled(stamp, radii):
    distance = measure.radii(stamp.shape)
    return np.array([(stamp * np.clip(r - distance + 0.5, 0, 1)).sum() for r in radii])


def compare(truth, ours, beam):
    """The error of a PSF fit's flux, then of the curve of growth, within the common stamp."""
    radius = min(len(truth), len(ours)) // 2
    inside = measure.radii((2 * radius + 1,) * 2) <= radius
    truth, ours = (measure.core(each, radius) * inside for each in (truth, ours))
    truth, ours = truth / truth.sum(), ours / ours.sum()
    radii = [r for r in beam * np.array([0.7, 1.2, 2, 3, 5, 8, 14]) if r < radius]
    flux = (truth * ours).sum() / (ours**2).sum() - 1
    return np.array([flux, *(encircled(truth, radii) - encircled(ours, radii))])


def ceers(band, constants):
    optics = Optics("JWST", "NIRCAM", band)
    ours = stamp_of(optics, constants, CEERS_STEP, [*[optics.detector_arcsec] * 2, CEERS_PIXEL])
    paths = sorted(DATA.glob(f"ceers_psf/{band.lower()}_*.fits"))
    beam = optics.beam_arcsec / CEERS_STEP
    return [compare(fits.getdata(path).astype(float), ours, beam) for path in paths]


def stdpsf(constants):
    optics = Optics("JWST", "NIRCAM", "F444W")
    truth = fits.getdata(DATA / "formats/stdpsf_nrcbl_f444w.fits").mean(axis=0).astype(float)
    truth = measure.core(truth, 22)  # These are normalised within 5.5 pixels, and tapered beyond.
    step = optics.detector_arcsec / 4
    ours = stamp_of(optics, constants, step, [optics.detector_arcsec])
    return compare(truth, ours, optics.beam_arcsec / step)


def uvis(band, constants):
    optics = Optics("HST", "WFC3", band)
    step = optics.detector_arcsec / 2
    # The table is from apertures on drizzled images: pixel, drop, output pixel and its overlap.
    ours = stamp_of(optics, constants, step, [optics.detector_arcsec] * 4)
    held = encircled(ours, np.array(UVIS_RADII) / step)
    return np.array(UVIS[band]) - held


def unpacked(values, channels):
    wavefront = (values[0] * 1e-9, values[1]), (values[2] * 1e-9, values[3])
    return wavefront, dict(zip(channels, values[4:], strict=True))


def fit():
    def jwst(values):
        constants = unpacked(values, ["NIRCAM short", "NIRCAM long"])
        return np.concatenate(
            [*(e for b in FITTED for e in ceers(b, constants)), stdpsf(constants)]
        )

    def hst(values):
        return np.concatenate([uvis(band, unpacked(values, ["UVIS"])) for band in UVIS])

    for errors, start in ((jwst, [30, 1.5, 80, 0.3, 0.27, 0.35]), (hst, [50, 0.6, 12, 0.03, 0.5])):
        start = np.array(start)
        found = least_squares(
            errors, start, bounds=(start / 5, start * 2), x_scale=start, ftol=1e-3
        )
        print(errors.__name__, found.x.round(3), f"rms {found.fun.std():.4f}")


def shipped():
    names = ("NIRCAM short", "NIRCAM long")
    optics = [Optics("JWST", "NIRCAM", band) for band in ("F200W", "F444W")]
    diffusion = {name: each.camera.diffusion for name, each in zip(names, optics, strict=True)}
    return model.WAVEFRONTS["JWST"], diffusion


def report():
    constants = shipped()
    rows = [
        [
            f"CEERS {band}",
            "yes" if band in FITTED else "no",
            ", ".join(f"{e[0]:+.1%}" for e in ceers(band, constants)),
        ]
        for band in sorted(FITTED + LEFT_OUT)
    ]
    rows.append(["STDPSF F444W", "yes", f"{stdpsf(constants)[0]:+.1%}"])
    for band in UVIS:
        hst = model.WAVEFRONTS["HST"], {"UVIS": Optics("HST", "WFC3", band).camera.diffusion}
        worst = max(uvis(band, hst), key=abs)
        rows.append([f"UVIS {band}, encircled energy", "yes", f"{worst:+.1%} at the worst radius"])
    print_table("The PSF model alone", ["true PSF", "in the fit", "flux error"], rows)


if __name__ == "__main__":
    require_data()
    fit() if "--fit" in sys.argv else report()
