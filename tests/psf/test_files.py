"""Listed PSFs, and the PSF at each place of a mosaic."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import DATA, needs_data
from scipy.special import erf

from sfftcore.align.overview import CATALOG
from sfftcore.grid import Grid
from sfftcore.image import Box
from sfftcore.io.mosaic import Source, describe
from sfftcore.io.psffile import read_psf
from sfftcore.observation import Description, Pointing, merge_rolls
from sfftcore.psf import build, measure
from sfftcore.psf.estimation import estimate_psf
from sfftcore.psfmap import mesh_points
from sfftcore.simulate.observe import grid_of
from sfftcore.simulate.scene import Camera
from sfftcore.survey.settings import in_memory

LONG_WAVE = 0.06290713


def described(side=256, pixel=0.031, band="F200W", **figures):
    grid = grid_of(Camera((side, side), pixel))
    metadata = Description(grid, band, "JWST", "NIRCAM", "", None, [(0, 1)], None, 1, None, ["a"])
    return replace(metadata, **figures)


def on_pixels(sigma_x, sigma_y, step=1.0, width=1.0, radius=12):
    """A Gaussian's share in boxes of `width` pixels, at every `step`."""
    at = np.arange(-radius, radius + step / 2, step)
    along_y, along_x = (
        (erf((at + width / 2) / s / 2**0.5) - erf((at - width / 2) / s / 2**0.5)) / 2
        for s in (sigma_y, sigma_x)
    )
    return np.outer(along_y, along_x)


def psf_at(listed, metadata, x=0, y=0, context=None):
    return build.starting_psfs(listed, metadata, context).psfs.at(x, y)


@pytest.mark.parametrize(
    ("width", "total", "kind"),
    [(0.25, 1, None), (1, 16, None), (1, 1, "effective"), (0.25, 16, "optical")],
    ids=["optical", "an ePSF by its sum", "listed as an ePSF", "listed as optical"],
)
def test_the_pixel_response_is_applied_exactly_once(tmp_path, width, total, kind):
    stamp = on_pixels(1.2, 1.2, 0.25, width)
    fits.writeto(tmp_path / "psf.fits", total * stamp / stamp.sum())
    listed = read_psf(str(tmp_path / "psf.fits"), 0.031 / 4, kind=kind)
    # Once more or less would change the peak by 5%.
    assert psf_at(listed, described()).max() == pytest.approx(on_pixels(1.2, 1.2).max(), rel=0.01)


def test_a_grid_gives_each_part_of_the_detector_its_own_psf(tmp_path):
    sigmas = {(2047, 0): 1.5, (0, 0): 1.1, (0, 2047): 1.3, (2047, 2047): 1.7}
    cards = {f"DET_YX{n}": f"({y}.0, {x}.0)" for n, (y, x) in enumerate(sigmas)}
    cube = np.array([on_pixels(sigma, sigma, 0.25) for sigma in sigmas.values()])
    fits.writeto(tmp_path / "grid.fits", cube, fits.Header({**cards, "OVERSAMP": 4}))
    metadata = described(2048, on_detector=Box(0, 2048, 0, 2048))
    psfs = build.starting_psfs(read_psf(str(tmp_path / "grid.fits")), metadata, None).psfs
    for (y, x), sigma in sigmas.items():
        assert psfs.at(x, y).max() == pytest.approx(on_pixels(sigma, sigma).max(), rel=0.025)


@pytest.mark.parametrize(("version", "by_rows"), [("1.2.1", False), ("1.3.0", True), ("", True)])
def test_an_stpsf_grids_planes_are_in_the_order_of_its_version(tmp_path, version, by_rows):
    sigmas = {(0, 0): 1.1, (2047, 0): 1.3, (0, 2047): 1.5, (2047, 2047): 1.7}  # By y and x.
    cards = {f"DET_YX{n}": f"({y}.0, {x}.0)" for n, (y, x) in enumerate(sigmas)}
    planes = [sigmas[place] for place in (sorted(sigmas) if by_rows else sigmas)]
    cube = np.array([on_pixels(sigma, sigma, 0.25) for sigma in planes])
    fits.writeto(
        tmp_path / "a.fits", cube, fits.Header(cards | {"OVERSAMP": 4, "VERSION": version})
    )
    metadata = described(2048, on_detector=Box(0, 2048, 0, 2048))
    psfs = build.starting_psfs(read_psf(str(tmp_path / "a.fits")), metadata, None).psfs
    for (y, x), sigma in sigmas.items():
        assert psfs.at(x, y).max() == pytest.approx(on_pixels(sigma, sigma).max(), rel=0.025)


def library(path, cube, xs, ys):
    """An STDPSF file."""
    cards = {"NXPSFS": len(xs), "NYPSFS": len(ys)}
    cards |= {f"IPSFX{n:02d}": x for n, x in enumerate(xs, 1)}
    cards |= {f"JPSFY{n:02d}": y for n, y in enumerate(ys, 1)}
    fits.writeto(path, np.array(cube), fits.Header(cards))
    return read_psf(str(path))


def test_the_chips_of_acs_keep_their_own_psfs_up_to_the_seam(tmp_path):
    cube = [on_pixels(sigma, sigma, 0.25) for sigma in (1.1, 1.3, 1.7, 1.5)]
    listed = library(tmp_path / "a.fits", cube, [2048], [0, 2048, 2048, 4096])
    for first_row, sigmas in ((0, (1.1, 1.3)), (2048, (1.7, 1.5))):
        metadata = described(2048, on_detector=Box(first_row, first_row + 2048, 0, 2048))
        psfs = build.starting_psfs(listed, metadata, None).psfs
        for y, sigma in zip((0, 2047), sigmas, strict=True):
            assert psfs.at(9, y).max() == pytest.approx(on_pixels(sigma, sigma).max(), rel=0.02)


def test_each_detector_of_a_mosaic_has_its_own_part_of_the_nrcsw_file(tmp_path):
    """The file's header draws A1, A3, B4 and B2 in a row, under A2, A4, B3 and B1."""
    sigmas = np.kron([[1.1, 1.2, 1.3, 1.4], [1.5, 1.6, 1.7, 1.8]], np.ones((5, 5)))
    xs = np.add.outer(2048 * np.arange(4), [1, 512, 1024, 1536, 2048]).ravel()
    cube = [on_pixels(sigma, sigma, 0.25, radius=8) for sigma in sigmas.flat]
    listed, metadata = library(tmp_path / "a.fits", cube, xs, xs[:10]), described()
    pointings = [
        Pointing(
            0, 1, name, np.array(metadata.grid.sky(np.array([a, b, b, a]), [-9, -9, 270, 270]))
        )
        for name, a, b in (("NRCA3", -9, 128), ("NRCB3", 128, 270))
    ]
    for x, sigma in ((20, 1.2), (240, 1.7)):
        found = psf_at(listed, replace(metadata, pointings=pointings), x, 100)
        assert found.max() == pytest.approx(on_pixels(sigma, sigma).max(), rel=0.01)


@pytest.mark.parametrize("drizzled", [False, True])
@pytest.mark.parametrize(
    ("instrument", "band", "along_x", "along_y", "degrees"),
    [("ACS", "F814W", 0.0496, 0.0495, 85.5), ("WFC3", "F160W", 0.135, 0.121, 90)],
)
def test_a_round_star_on_hsts_pixels_is_round_on_the_sky(
    tmp_path, drizzled, instrument, band, along_x, along_y, degrees
):
    angles = np.radians([30 - degrees, 30])  # Of the detector's x and y, east of north.
    detector = np.array([np.sin(angles), np.cos(angles)]) * (along_x, along_y)
    steps = np.array(np.meshgrid(*[np.arange(-50, 51) / 4] * 2))
    sigma = 2 * along_y
    stamp = np.exp(-(np.tensordot(detector, steps, 1) ** 2).sum(axis=0) / sigma**2 / 2)
    axes = np.diag([-along_y, along_y]) if drizzled else detector
    cards = Grid.centered(10, 5, axes, (64, 64)).wcs.to_header()
    cards.update(INSTRUME=instrument, DETECTOR="D", FILTER=band, PA_APER=30.0, BUNIT="MJy/sr")
    planes = [fits.ImageHDU(np.ones((64, 64)), cards, name) for name in ("SCI", "DQ")]
    fits.HDUList([fits.PrimaryHDU(), *planes[: 2 - drizzled]]).writeto(tmp_path / "a.fits")
    metadata = describe(Source(str(tmp_path / "a.fits")))
    psf = psf_at(library(tmp_path / "psf.fits", [stamp], [1], [1]), metadata)
    offsets = axes @ (np.indices(psf.shape)[::-1].reshape(2, -1) - len(psf) // 2)
    # Square pixels would leave 0.08 off the diagonal for ACS, and 0.1 on it for WFC3/IR.
    moments = (offsets * psf.ravel()) @ offsets.T / sigma**2
    np.testing.assert_allclose(moments, np.eye(2), atol=0.01)


@pytest.mark.parametrize("known_by", ["footprints", "context"])
def test_each_part_of_a_mosaic_has_the_roll_that_covers_it(known_by):
    metadata, ends = described(), [(-9, 160), (96, 270)]
    outlines = [
        np.array(metadata.grid.sky(np.array([a, b, b, a]), np.array([-9, -9, 270, 270])))
        for a, b in ends
    ]
    x, _ = mesh_points(metadata.grid.shape)
    context = np.array([(x > a) & (x < b) for a, b in ends]) if known_by == "context" else None
    pointings = [
        Pointing(angle, seconds, corners=outline if context is None else None)
        for angle, seconds, outline in zip((0, 90), (300, 100), outlines, strict=True)
    ]
    metadata = replace(metadata, pointings=pointings, rolls=merge_rolls(pointings))
    wide = on_pixels(2, 1.2)
    listed = build.Listed(wide[None], 1, 0.031, None, "detector", True)
    for place, share in ((20, 1), (128, 0.75), (240, 0)):
        found = measure.core(psf_at(listed, metadata, place, 100, context), 12)
        np.testing.assert_allclose(found, share * wide + (1 - share) * wide.T, atol=5e-4)


@needs_data
def test_stpsfs_oversampled_plane_becomes_its_own_plane_on_the_detectors_pixels():
    path = DATA / "formats/stpsf_f444w.fits"
    expected = fits.getdata(path, "DET_DIST")
    found = psf_at(read_psf(str(path)), described(pixel=LONG_WAVE, band="F444W"))
    error = measure.core(found, 15) - measure.core(expected / expected.sum(), 15)
    assert abs(error).max() < 0.03 * expected.max()
    assert measure.enclosed_fraction(expected) == pytest.approx(expected.sum(), abs=0.012)


@needs_data
@pytest.mark.parametrize("name", ["stdpsf_nrcbl_f444w", "stpsf_grid_f444w"])
def test_the_observatorys_grids_give_the_fluxes_that_the_model_gives(name):
    metadata = described(2048, LONG_WAVE, "F444W", on_detector=Box(0, 2048, 0, 2048))
    options = in_memory({"psf": {"source": "model", "refine": False, "extrapolate": False}}).psf
    theirs, ours = (
        found.enclosed * measure.core(found.psfs.at(1024, 1024), 5)
        for listed in (read_psf(str(DATA / f"formats/{name}.fits")), None)
        for found in [estimate_psf(None, metadata, listed, None, np.zeros(0, CATALOG), options)]
    )
    assert (theirs * ours).sum() / (ours**2).sum() == pytest.approx(1, abs=0.04)
