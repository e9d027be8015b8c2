import numpy as np

from sfftcore.io.kernelfile import read_kernel
from sfftcore.io.product import create
from sfftcore.pipeline import coadding
from sfftcore.psf import measure
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    epochs, labels = [j.open(path) for path in j.input.epochs], j.params.epochs
    kernels = dict(zip(j.params.matched, map(read_kernel, j.input.kernels), strict=True))
    j.depends_on(j.input.kernels)
    grid, dates = epochs[0].grid, [each.record["mjd"] for each in epochs]
    with create(j.output[0], grid.shape, coadding.PLANES, grid) as out:
        psf, sigma = coadding.coadd(
            out, epochs, [kernels.get(label) for label in labels], j.settings, j.backend
        )
        out.small["PSF"] = psf
        out.record = j.record(
            epochs=labels,
            mjd=None if None in dates else np.mean(dates),
            sky_sigma=sigma,
            psf_source="coadd",
            psf_fwhm_arcsec=measure.fwhm(psf) * grid.pixel_arcsec,
            psf_enclosed=np.mean([each.record["psf_enclosed"] for each in epochs]),
        )
