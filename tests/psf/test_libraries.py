"""PSF files that STPSF and poppy write, STScI's grids as photutils reads them, and our call of STPSF.

STPSF's optics need its data download. So its instruments are the real ones on an empty data
folder, and only the propagation is replaced, by a Gaussian that tells where it was asked for.
"""

import socket
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import CAMERA, rng
from scipy import ndimage

from sfftcore.grid import Grid
from sfftcore.image import Box
from sfftcore.io.mosaic import Source, describe
from sfftcore.io.psffile import read_psf
from sfftcore.observation import Description, Pointing
from sfftcore.psf import build, measure
from sfftcore.psf.transform import detector_axes
from sfftcore.simulate.observe import grid_of

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """pysiaf, which STPSF imports, would look for a newer version of itself."""

    def refuse(*_, **__):
        raise OSError("tests open no connection")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setenv("STPSF_PATH", str(tmp_path))


def gaussian(sigma, side):
    stamp = np.exp(-0.5 * (measure.radii((side, side)) / sigma) ** 2)
    return stamp / stamp.sum()


def width(psf):
    """The rms radius along one axis, in pixels."""
    return np.sqrt((psf * measure.radii(psf.shape) ** 2).sum() / psf.sum() / 2)


def sigma_at(x, y):
    return 1.5 + 0.2 * x / 2047 + 0.6 * y / 2047


def exposure(side=2048, **known):
    grid = grid_of(replace(CAMERA, shape=(side, side)))
    metadata = Description(
        grid, "F200W", "JWST", "NIRCAM", "", None, [(0, 1)], None, 1, None, ["a"]
    )
    return replace(metadata, **{"on_detector": Box(0, side, 0, side), **known})


@pytest.fixture
def stpsf(offline, tmp_path, monkeypatch):
    stpsf = pytest.importorskip("stpsf")
    (tmp_path / "version.txt").write_text("99.0.0")
    (tmp_path / "JWST_OTE_OPD_none.fits").touch()
    for name, filters in (("NIRCam", "F200W F444W"), ("NIRISS", "F200W"), ("MIRI", "F770W")):
        (tmp_path / name).mkdir()
        rows = "".join(f"{each}\t1\n" for each in filters.split())
        (tmp_path / name / "filters.tsv").write_text(f"filter\tnlambda\n{rows}")
    asked = []

    def calc_psf(self, fov_pixels, oversample=None, detector_oversample=None, **options):
        asked.append((self.detector, self.detector_position, self.pupilopd))
        samples = oversample or detector_oversample
        cards = defaultdict(str, OVERSAMP=options.get("fft_oversample", samples), DET_SAMP=samples)
        cards.update(PIXELSCL=self.pixelscale / samples, VERSION=stpsf.__version__)
        plane = fits.ImageHDU(gaussian(samples * sigma_at(*self.detector_position), samples * 25))
        plane.header.update(dict.fromkeys(COPIED, "") | cards)
        return dict.fromkeys(("OVERSAMP", "OVERDIST"), plane)

    def load_wss_opd(self, filename, verbose):
        self.pupilopd = Path(filename).name

    monkeypatch.setattr(stpsf.JWInstrument, "calc_psf", calc_psf)
    monkeypatch.setattr(stpsf.JWInstrument, "load_wss_opd", load_wss_opd)
    monkeypatch.setattr(stpsf, "asked", asked, raising=False)
    return stpsf


# The cards that STPSF copies from a PSF to its grid.
COPIED = """PUPILOPD OPD_FILE OPDSLICE FOV NWAVES WAVELEN DIFFLMT FFTTYPE NORMALIZ TEL_WFE DATE AUTHOR
DATAVERS""".split()  # noqa: SIM905


@pytest.mark.parametrize(
    ("places", "sampling"),
    [
        (None, {"oversample": 3}),
        ([(1500, 300), (100, 300), (1500, 1900), (100, 1900)], {"oversample": 3}),
        (None, {"detector_oversample": 3, "fft_oversample": 2}),
    ],
    ids=["its own places", "the user's places", "two samplings"],
)
def test_a_grid_that_stpsf_saved_has_each_psf_where_stpsf_made_it(
    stpsf, tmp_path, places, sampling
):
    stpsf.gridded_library.CreatePSFLibrary(
        stpsf.NIRCam(),
        "F200W",
        "NRCA1",
        num_psfs=4 if places else 9,
        psf_location_list=places,
        fov_pixels=25,
        add_distortion=False,
        save=True,
        outdir=str(tmp_path),
        filename="grid.fits",
        verbose=False,
        **sampling,
    ).create_grid()
    psfs = build.starting_psfs(read_psf(str(tmp_path / "grid_nrca1.fits")), exposure(), None).psfs
    assert len(stpsf.asked) >= 4
    for _, (x, y), _ in stpsf.asked:
        # STPSF has added the pixel response, as a box of three samples.
        assert width(psfs.at(x, y)) == pytest.approx(np.hypot(sigma_at(x, y), 0.272), rel=0.01)


@pytest.mark.parametrize(
    ("instrument", "band", "detector", "its_name"),
    [
        ("NIRCAM", "F200W", "NRCB3", "NRCB3"),
        ("NIRCAM", "F444W", "NRCBLONG", "NRCB5"),
        ("NIRISS", "F200W", "NIS", "NIS"),
        ("MIRI", "F770W", "MIRIMAGE", "MIRIM"),
    ],
)
def test_stpsf_is_asked_for_the_exposures_detector_position_and_day(
    stpsf, tmp_path, instrument, band, detector, its_name
):
    (tmp_path / "MAST_JWST_WSS_OPDs").mkdir()
    for name in ("R2023012103", "R2023012303", "O2023012602"):
        (tmp_path / f"MAST_JWST_WSS_OPDs/{name}-NRCA3_FP1-1.fits").touch()
    cards = grid_of(replace(CAMERA, shape=(64, 64))).wcs.to_header()
    cards.update(INSTRUME=instrument, FILTER=band, DETECTOR=detector, BUNIT="MJy/sr", PA_APER=0.0)
    cards.update(SUBSTRT1=101, SUBSTRT2=901, EXPMID=59967.9)  # That is on 23 January.
    planes = [fits.ImageHDU(np.ones((64, 64)), cards, name) for name in ("SCI", "DQ")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "cal.fits")
    metadata = describe(Source(str(tmp_path / "cal.fits")))
    assert build.starting_psfs(None, metadata, None).origin == "stpsf"
    assert stpsf.asked == [(its_name, (131, 931), "R2023012303-NRCA3_FP1-1.fits")]
    build.starting_psfs(None, replace(metadata, mjd=60100.0), None)
    assert stpsf.asked[1][2].startswith("JWST_OTE_OPD")


def test_a_cut_out_gets_the_position_that_it_had_on_its_deepest_detector(stpsf):
    metadata = exposure(256, on_detector=None)
    ra, dec = metadata.grid.sky(127.5 + 600, 127.5 - 300)  # The detector's middle, off the cut-out.
    outline = Grid.centered(ra, dec, detector_axes(0, 0.031), (2048, 2048))
    corners = np.array(outline.sky(*outline.lattice(2)))[:, [0, 1, 3, 2]]
    pointings = [Pointing(0, 900, "NRCA2", corners + 1), Pointing(0, 100, "NRCA4", corners)]
    build.starting_psfs(None, replace(metadata, pointings=pointings), None)
    ((detector, position, _),) = stpsf.asked
    assert (detector, position) == ("NRCA4", pytest.approx((1023.5 - 600, 1023.5 + 300), abs=1))


@pytest.mark.parametrize(("padding", "samples"), [(2, 5), (1, 7), (5, 5)])
@pytest.mark.parametrize("bare", [False, True], ids=["an instrument", "an optical system"])
def test_a_poppy_file_gets_the_pixel_and_the_drop_of_its_detector(tmp_path, padding, samples, bare):
    poppy = pytest.importorskip("poppy")
    if bare:
        system = poppy.OpticalSystem(oversample=padding, npix=256)
        system.add_pupil(poppy.CircularAperture(radius=1))
        system.add_detector(0.031, fov_pixels=41, oversample=samples)
        hdus = system.calc_psf(0.9e-6)
    else:
        instrument = poppy.Instrument()
        instrument.pixelscale = 0.031
        sampling = {"fft_oversample": padding, "detector_oversample": samples}
        hdus = instrument.calc_psf(monochromatic=0.9e-6, fov_pixels=41, **sampling)
    hdus.writeto(tmp_path / "psf.fits")
    # The detector's pixel, then drizzle's drop, then the mosaic's pixel, all of one size.
    dropped = ndimage.uniform_filter(ndimage.uniform_filter(hdus[0].data, samples), samples)
    expected = poppy.utils.rebin_array(dropped, rc=(samples, samples))
    mosaic = exposure(64, on_detector=None, pixfrac=1.0)
    for hdu in hdus:
        listed = read_psf(f"{tmp_path}/psf.fits[{hdus.index(hdu)}]")
        found = build.starting_psfs(listed, mosaic, None).psfs.at(0, 0)
        assert found.max() == pytest.approx(expected.max() / expected.sum(), rel=0.01)


NRCSW = ("NRCA1", "NRCA2", "NRCA3", "NRCA4", "NRCB1", "NRCB2", "NRCB3", "NRCB4")


@pytest.mark.parametrize(
    ("name", "side", "detectors"),
    [
        # In the order of photutils' `detector_id`, each with its first row.
        ("ACSWFC_F814W", 2048, [("WFC2", 0), ("WFC1", 2048)]),
        ("WFC3UV_F814W", 2048, [("UVIS2", 0), ("UVIS1", 2048)]),
        ("WFPC2_F814W", 800, [(name, 0) for name in "1234"]),
        ("NRCSW_F150W", 2048, [(name, 0) for name in NRCSW]),
        ("NRCA1_F150W", 2048, [("NRCA1", 0)]),
    ],
)
def test_each_detector_of_stscis_grids_is_as_photutils_reads_it(tmp_path, name, side, detectors):
    """photutils installs these files' real headers. Here each plane gets a width of its own."""
    photutils = pytest.importorskip("photutils.psf")
    source = Path(photutils.__file__).parent / f"tests/data/STDPSF_{name}_mock.fits"
    header = fits.getheader(source, ignore_missing_end=True)
    sigmas = 4 * rng(0).uniform(1.4, 1.9, header["NAXIS3"])
    path = tmp_path / f"STDPSF_{name}.fits"
    fits.writeto(path, np.array([gaussian(s, 81) for s in sigmas]), header, "silentfix")
    listed = read_psf(str(path))
    for number, (detector, row) in enumerate(detectors, 1):
        theirs = photutils.GriddedPSFModel.read(str(path), format="stdpsf", detector_id=number)
        metadata = exposure(side, on_detector=Box(row, row + side, 0, side), detector=detector)
        psfs = build.starting_psfs(listed, metadata, None).psfs
        # Between the grid's places, where the interpolation has no kink.
        for x, y in np.array([(0.12, 0.88), (0.88, 0.12), (0.4, 0.14), (0.86, 0.85)]) * side:
            x, y = round(x), round(y)
            rows, columns = np.mgrid[y - 10 : y + 11, x - 10 : x + 11]
            expected = width(theirs.evaluate(columns, rows, 1, x, y))
            assert width(psfs.at(x, y)) == pytest.approx(expected, rel=0.003)
