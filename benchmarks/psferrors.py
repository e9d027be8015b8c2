"""How often the PSF's stated flux error covers its true one, in fields with in-flight PSFs.

Each field is painted with a CEERS PSF, and the pipeline finds a PSF from the header and the stars.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from astropy.io import fits
from common import DATA, print_table, require_data
from psfmodel import CEERS_STEP, FITTED, LEFT_OUT
from scipy import ndimage, signal

from sfftcore import backend
from sfftcore.align.overview import look_over
from sfftcore.image import Box, Frame, cut
from sfftcore.observation import Description
from sfftcore.optics import Optics
from sfftcore.psf import build, estimation, measure
from sfftcore.psf.transform import integrate_pixels
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera
from sfftcore.survey.settings import in_memory

SIDE, GALAXIES = 400, 80
# In lambda / D. Past the first, CEERS's long-wave stamps have lost light with their sky.
RINGS = np.array([6, 9, 13, 18, 25, 35, 47, 70])
UDS_STAR, UDS_PIXEL = (863, 331), 0.04
STARS = (0, 1, 4, 15)
# Another reduction's extra blur, as a Gaussian's sigma in pixels: from misregistered exposures.
MAX_SMEAR = 0.25
AUTOMATIC = in_memory({}).psf


@dataclass(frozen=True)
class Trial:
    bias: float  # Of a fitted flux.
    claimed: float
    source: str


@cache
def measured_rings():
    """The light in the `RINGS` over that inside them: of STPSF's F444W, and of a real star in F115W.

    The first is diffraction alone. Past its stamp, the light that it lacks falls as 1 / radius.
    """
    stamp, header = fits.getdata(DATA / "formats/stpsf_f444w.fits", header=True)
    beams = (
        measure.radii(stamp.shape)
        * header["PIXELSCL"]
        / Optics("JWST", "NIRCAM", "F444W").beam_arcsec
    )
    edge = beams[0].min()
    outside = [stamp[beams > r].sum() + 1 - stamp.sum() for r in np.minimum(RINGS, edge)]
    outside = np.r_[outside * np.minimum(edge / RINGS, 1), 0]
    diffracted = -np.diff(outside) / (1 - outside[0])

    star = cut(fits.getdata(DATA / "uds/f115w_sci.fits"), Box.around(*UDS_STAR, 70))
    beams = measure.radii(star.shape) * UDS_PIXEL / Optics("JWST", "NIRCAM", "F115W").beam_arcsec
    inside = np.array([star[beams < r].sum() for r in RINGS])
    return diffracted, np.r_[np.diff(inside) / inside[0], diffracted[-1]]


def true_psf(optics, path, step, smear):
    """On CEERS's samples, `step` to a pixel, as shares of all the light. No part is from our model.

    The wings have STPSF's diffraction, and the star's further light, which scales as 1 / wavelength^2.
    """
    diffracted, real = measured_rings()
    rings = diffracted + (real - diffracted) * (1.15 / optics.wavelength_um) ** 2
    # The long-wave stamps are from pixels of half the size that they are given here.
    seen = integrate_pixels(fits.getdata(path).astype(float), step / 2 * (step > 2), False)
    # Their fit left a checkerboard in the cores, at frequencies that no telescope passes.
    along, beam = np.fft.fftfreq(len(seen)), optics.beam_arcsec / CEERS_STEP
    limit = min(1.15 / beam, 0.4)
    passed = np.clip((limit - np.hypot(along, along[:, None])) / 0.05 + 1, 0, 1)
    seen = np.fft.ifft2(np.fft.fft2(seen) * passed).real
    whole = measure.core(seen, int(RINGS[-1] * beam))
    beams = measure.radii(whole.shape) / beam
    ring = np.digitize(beams, RINGS) - 1
    whole = np.where(ring < 0, whole / whole[ring < 0].sum(), 0)
    for n, light in enumerate(rings[:-1]):
        whole[ring == n] = light * beams[ring == n] ** -3 / (beams[ring == n] ** -3).sum()
    whole /= 1 + rings.sum()
    return ndimage.gaussian_filter(whole, smear * step)


def painted(psf, step, stars, random):
    """Image and error of galaxies and stars, in units of the sky's noise."""
    side = SIDE * step
    scene = np.zeros((side, side), np.float32)
    distance = measure.radii((40 * step + 1,) * 2) / step
    for flux in 10 ** random.uniform(2, 4.3, GALAXIES):
        light = np.exp(-distance / (0.25 * flux**0.25 * random.lognormal(0, 0.4)))
        y, x = random.integers(0, side - len(light), 2)
        scene[y : y + len(light), x : x + len(light)] += flux * light / light.sum()
    scene[*random.integers(25 * step, side - 25 * step, (2, stars))] += 10 ** random.uniform(
        3, 5, stars
    )
    light = signal.fftconvolve(scene, psf.astype(np.float32), "same")[::step, ::step] * step**2
    error = np.sqrt(1 + 0.02 * light.clip(0))
    return light + error * random.normal(size=light.shape).astype(np.float32), error


def fit_bias(truth, step, found):
    """What a fit of the `found` PSF makes of a source of unit flux, on average over its place."""
    ours, pixel = found.psfs.at(SIDE / 2, SIDE / 2), np.eye(2) * step
    theirs = build.from_image_frame(truth, 1.0, pixel, effective=True)
    theirs *= measure.core(truth, len(theirs) * step // 2).sum()
    radius = int(4 * measure.fwhm(ours))
    ours, theirs = found.enclosed * measure.core(ours, radius), measure.core(theirs, radius)
    return float((ours * theirs).sum() / (ours**2).sum() - 1)


def trial(band, pointings, stars, seed):
    random, optics = np.random.default_rng(seed), Optics("JWST", "NIRCAM", band)
    step = round(optics.detector_arcsec / CEERS_STEP)
    path = DATA / f"ceers_psf/{band.lower()}_pointings{pointings}.fits"
    truth = true_psf(optics, path, step, random.uniform(0, MAX_SMEAR))
    frame = Frame(*painted(truth, step, stars, random), truth)
    grid = grid_of(Camera(frame.shape, step * CEERS_STEP))
    metadata = Description(
        grid, band, "JWST", "NIRCAM", "", None, [(0, 1)], 1, 1, "error", ["field"], calibrated=True
    )
    catalog = look_over(frame, 128, True, backend.cpu()).catalog
    found = estimation.estimate_psf(frame, metadata, None, None, catalog, AUTOMATIC)
    claimed = float(np.hypot(found.covariance.sum() ** 0.5, found.wing_error))
    return Trial(fit_bias(truth, step, found), claimed, found.source)


def trials(stars, bands=FITTED + LEFT_OUT):
    cases = enumerate(product(bands, ("12", "36")))
    return [trial(band, pointings, stars, [stars, n]) for n, (band, pointings) in cases]


def report():
    rows = []
    for stars in STARS:
        bias, claimed = np.array([(each.bias, each.claimed) for each in trials(stars)]).T
        rms, worst, covered = np.mean(bias**2) ** 0.5, abs(bias).max(), (abs(bias) < claimed).sum()
        figures = (f"{value:.1%}" for value in (bias.mean(), rms, worst, np.median(claimed)))
        rows.append([stars, *figures, f"{covered} of {len(bias)}"])
    header = ["stars in the field", "mean bias", "rms", "worst", "stated error", "covered"]
    print_table("Fluxes from the PSF that the pipeline finds", header, rows)


if __name__ == "__main__":
    require_data()
    report()
