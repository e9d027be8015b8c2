from sfftcore.io import tables
from sfftcore.io.kernelfile import read_kernel
from sfftcore.report import views
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    files = {role: j.open(j.input[role]) for role in ("reference", "science", "mask", "difference")}
    quality, (candidates, _) = j.read_json(j.input.quality), tables.read_rows(j.input.candidates)
    close_up = views.pair_overview(j.output.overview, files, quality, candidates)
    kernel = read_kernel(j.input.kernel)
    views.pair_diagnostics(j.output.diagnostics, files, close_up, quality, kernel, j.backend)
