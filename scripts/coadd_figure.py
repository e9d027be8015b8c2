from sfftcore.report import views
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    views.coadd_figure(j.output[0], j.open(j.input.epoch), j.open(j.input.coadd))
