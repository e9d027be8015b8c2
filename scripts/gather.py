from sfftcore.image import BLOCK, Box
from sfftcore.io.kernelfile import read_kernel, write_kernel
from sfftcore.io.product import create, tile_reader
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    grid = j.open(j.input.science).grid
    j.depends_on(j.input.masks)
    with create(j.output.mask, grid.shape, ["MASK"], grid) as out:
        for box in Box.of(grid.shape).blocks(BLOCK):
            out.write("MASK", j.tiling.join("MASK", box, tile_reader(j.input.masks)), box)
        out.record = j.record(targets=j.upstream[-1]["targets"])
    j.depends_on(j.input.kernels)
    fits = [read_kernel(path).fits[0] for path in j.input.kernels]
    write_kernel(j.output.kernel, j.tiling, fits, j.record())
