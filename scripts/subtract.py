from sfftcore.difference.decorrelate import Subtraction
from sfftcore.io.kernelfile import read_kernel
from sfftcore.io.product import save
from sfftcore.pipeline import subtracting
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    fit = read_kernel(j.input.kernel).fits[j.tile_number]
    subtraction = Subtraction.of(j.read_pair(), fit, j.settings)
    image, background = subtracting.subtract(subtraction, j.settings, j.backend)
    j.depends_on([j.input.kernel])
    save(j.output[0], {"SCI": image, "BACKGROUND": background}, j.record())
