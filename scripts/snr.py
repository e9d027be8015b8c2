from sfftcore.difference.decorrelate import Subtraction
from sfftcore.io.kernelfile import read_kernel
from sfftcore.io.product import save
from sfftcore.pipeline import detecting
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    fit = read_kernel(j.input.kernel).fits[j.tile_number]
    subtraction = Subtraction.of(j.read_pair(), fit, j.settings)
    image = j.open(j.input.difference).plane("SCI")
    mask = j.open(j.input.mask).plane("MASK", j.tile.box) > 0
    found = detecting.detect(subtraction, image, mask, j.settings, j.seed, j.backend)
    planes = {"ERR": found.error, "SCORE": found.score, "FLUX_ERR": found.flux_error}
    small = {"PSF": found.psf, "RESPONSE": found.response, "PEAKS": found.peaks}
    save(j.output[0], {**planes, "DQ": found.quality}, j.record(facts=found.facts), small)
