"""Headers that can be read in two ways: the sources decide, whichever way is the right one."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from helpers import CAMERA
from scipy import ndimage

from sfftcore.io.mosaic import Source, describe
from sfftcore.simulate.observe import grid_of

SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 3e-4, "A_1_1": -2e-4, "B_0_2": 3e-4, "B_2_0": -2e-4}
TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


def both_matrices(header, right):
    true = WCS(header).pixel_scale_matrix
    header.update(CDELT1=1.0, CDELT2=1.0)
    for kind in ("CD", "PC"):
        for (i, j), value in np.ndenumerate(true if kind == right else TURN @ true):
            header[f"{kind}{i + 1}_{j + 1}"] = value


@pytest.mark.parametrize(
    ("epoch", "reading"),
    [
        (1, "CD matrix"),
        (1, "PC matrix"),
        (1, "SIP cards ignored"),
        (1, "SIP cards applied"),
        (0, "CD matrix"),
        (0, "PC matrix"),
    ],
)
def test_the_reading_under_which_the_sources_match_is_taken(survey, pair, epoch, reading):
    with fits.open(survey.add_pair(pair)[epoch], "update") as hdus:
        header = hdus["SCI"].header
        if "matrix" in reading:
            both_matrices(header, reading[:2])
        else:
            header.update(SIP)
        if "applied" in reading:
            places = WCS(header).sip_pix2foc(*np.indices(CAMERA.shape)[::-1], 1)
            x, y = (v + header[f"CRPIX{n}"] for n, v in enumerate(places, 1))
            hdus["SCI"].data = ndimage.map_coordinates(pair.science.image, [y, x], mode="mirror")
    aligned, records = survey.aligned()
    (warning,) = (text for text in records[epoch]["warnings"] if "two ways" in text)
    assert f"its {reading}, under which its sources match" in warning

    def correlation(frames):
        images = np.nan_to_num([frames.reference.image, frames.science.image])
        return np.corrcoef(images.reshape(2, -1))[0, 1]

    # The pair was simulated on one grid, where only noise and the PSFs' turn keep it below 1.
    assert correlation(aligned) > correlation(pair) - 0.02


def test_cards_that_agree_are_one_reading(tmp_path):
    header = grid_of(CAMERA).wcs.to_header()
    header.update(BUNIT="MJy/sr", CD1_1=header["PC1_1"], CD2_2=header["PC2_2"])
    header.update(A_ORDER=2, B_ORDER=2, A_2_0=1e-12)
    fits.writeto(tmp_path / "a.fits", np.ones(CAMERA.shape), header)
    assert not describe(Source(str(tmp_path / "a.fits"))).readings


@pytest.mark.parametrize("dec", [90.0, -90.0])
def test_a_field_on_the_pole_is_aligned_and_its_psf_keeps_its_angle(survey, pair, dec):
    paths = survey.add_pair(pair)
    for path, roll, error in zip(paths, (0.0, 37.0), (0, 2), strict=True):
        with fits.open(path, "update") as hdus:
            header = hdus["SCI"].header
            header.update(PA_APER=roll, CRPIX1=header["CRPIX1"] + error * 0.8)
            header.update(CRPIX2=header["CRPIX2"] + error * 0.6)
    for row in survey.rows:
        del row["psf"]
    settings = {"psf": {"source": "model", "refine": False}}
    elsewhere = survey.aligned(**settings)[0].science.psf
    for path in paths:
        with fits.open(path, "update") as hdus:
            hdus["SCI"].header.update(CRVAL2=dec, LATPOLE=dec)
    aligned, records = survey.aligned(**settings)
    shift = records[1]["astrometry"]["shift_arcsec"]
    assert shift == pytest.approx(2 * CAMERA.pixel_arcsec, abs=0.003)
    np.testing.assert_allclose(aligned.science.psf, elsewhere, atol=1e-3 * elsewhere.max())
