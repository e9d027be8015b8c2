from sfftcore.difference.decorrelate import Subtraction, difference
from sfftcore.io.kernelfile import read_kernel
from sfftcore.io.product import save
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    fit = read_kernel(j.input.kernel).fits[j.tile_number]
    image = difference(Subtraction.of(j.read_pair(), fit, j.settings), j.backend)
    j.depends_on([j.input.kernel])
    save(j.output[0], {"SCI": image}, j.record())
