"""Our catalogue, resampling and sky against SExtractor, SWarp and NoiseChisel.

Needs Debian's source-extractor, swarp and gnuastro. Run as `python benchmarks/astromatic.py`.
"""

import subprocess
import tempfile
from contextlib import chdir

import numpy as np
import sep
from astropy.io import fits
from astropy.wcs import WCS
from common import ABELL, CPU, EPOCHS, print_table, require_data
from scipy.spatial import KDTree

from sfftcore import sources, stats
from sfftcore.align import sky
from sfftcore.align.overview import look_over
from sfftcore.align.resample import Resampler
from sfftcore.detect.census import measure_sources
from sfftcore.grid import Grid
from sfftcore.image import Box, Frame
from sfftcore.io.mosaic import Source, open_mosaic
from sfftcore.io.product import grid_header
from sfftcore.psf import measure

COLUMNS = "X_IMAGE Y_IMAGE FLUX_AUTO FLUXERR_AUTO FLAGS"


def run(command):
    subprocess.run(command.split(), check=True, capture_output=True)


def read(epoch):
    with open_mosaic(
        Source(f"{ABELL}/{epoch}_f200w.fits", f"{ABELL}/{epoch}_f200w_noise.fits", "error")
    ) as mosaic:
        image, error = mosaic.read(Box.of(mosaic.shape))
        return Frame(image, error, np.ones((1, 1))), mosaic.description.grid


def extract(name, frame, grid):
    header = grid_header(grid)
    header.update(
        {
            f"CD{i + 1}_{j + 1}": value
            for (i, j), value in np.ndenumerate(grid.wcs.pixel_scale_matrix)
        }
    )
    for key in [key for key in header if key.startswith(("PC", "CDELT"))]:
        del header[key]
    fits.writeto(f"{name}.fits", np.nan_to_num(frame.image), header)
    with open("columns", "w") as columns, open("filter", "w") as kernel:
        columns.write("\n".join(COLUMNS.split()) + "\n")
        kernel.write("CONV NORM\n1 2 1\n2 4 2\n1 2 1\n")
    run(
        f"source-extractor {name}.fits -PARAMETERS_NAME columns -FILTER_NAME filter -CATALOG_TYPE FITS_LDAC -CATALOG_NAME {name}.cat -DETECT_THRESH 1.5 -DETECT_MINAREA 5 -DEBLEND_MINCONT 0.005"
    )
    return fits.getdata(f"{name}.cat", "LDAC_OBJECTS")


def catalogue(frame, grid):
    theirs, ours = extract("science", frame, grid), measure_sources(frame.image, frame.error)
    clear = theirs[(theirs["FLUX_AUTO"] > 10 * theirs["FLUXERR_AUTO"]) & (theirs["FLAGS"] == 0)]
    distance, index = KDTree(ours[:, :2]).query(
        np.column_stack([clear["X_IMAGE"], clear["Y_IMAGE"]]) - 1
    )
    ratio = (ours[index, 2] / clear["FLUX_AUTO"])[distance < 1.5]
    return f"{len(ours)} sources against {len(theirs)}; {np.mean(distance < 1.5):.0%} of its {len(clear)} clean 10-sigma ones found, {np.median(distance):.2f} pixel apart, flux ratio {np.median(ratio):.2f} +- {stats.width(ratio):.2f}"


def resampling(frame, grid):
    ra, dec = grid.sky(np.array(450.0), np.array(450.0))
    run(
        f"SWarp science.fits -CENTER_TYPE MANUAL -CENTER {ra},{dec} -IMAGE_SIZE 1200,1200 -SUBTRACT_BACK N -FSCALASTRO_TYPE NONE -WRITE_XML N"
    )
    theirs, header = fits.getdata("coadd.fits", header=True)
    target = Grid(WCS(header), theirs.shape)
    ours = Resampler(frame, grid, target).read(Box.of(theirs.shape))[0]
    found = measure_sources(frame.image, frame.error)
    found = found[Box.of(frame.shape).grow(-30).holds(found[:, 0], found[:, 1])]
    x, y = found[np.argsort(-found[:, 2])[:30], :2].T
    before = sep.sum_circle(sources.native(frame.image), x, y, 15.0)[0]
    ratios = [
        np.median(
            sep.sum_circle(sources.native(image), *target.pixels(*grid.sky(x, y)), 15.0)[0] / before
        )
        for image in (ours, theirs)
    ]
    star = Box.around(*map(float, target.pixels(*grid.sky(279.0, 639.0))), 12).slices
    widths = [
        measure.fwhm(image.astype(float))
        for image in (ours[star], theirs[star], frame.image[627:652, 267:292])
    ]
    return f"rotated by 43 degrees, the two differ by {stats.width(ours - theirs) / stats.width(ours):.2f} sky sigma; flux kept {ratios[0]:.4f} against {ratios[1]:.4f}; FWHM of P1 {widths[0]:.2f} against {widths[1]:.2f}, from {widths[2]:.2f}"


def background(frame, grid):
    run("astnoisechisel science.fits --hdu=0 --output=chisel.fits")
    theirs = fits.getdata("chisel.fits", "SKY")
    ours = sky.evaluate(look_over(frame, 128, False, CPU).level, Box.of(frame.shape))
    apart = (ours - theirs) / stats.width(frame.image)
    return f"ours is higher by {apart.mean():.2f} sky sigma, and differs by {apart.std():.2f} rms about that"


if __name__ == "__main__":
    require_data()
    science = read(EPOCHS[1])
    parts = {
        "SExtractor": catalogue,
        "SWarp": resampling,
        "NoiseChisel": background,
    }
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        print_table(
            "Against the paper's tools",
            ["tool", "ours against it"],
            [(name, part(*science)) for name, part in parts.items()],
        )
