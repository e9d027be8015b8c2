from sfftcore.io.product import create, open_product, tile_reader
from sfftcore.pipeline import joining
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    science, facts, peaks = j.open(j.input.science), [], []
    for path in j.input.snr:
        with open_product(path) as tile:
            j.upstream.append(tile.record)
            facts.append(tile.record["facts"])
            peaks.append(tile.table("PEAKS"))
    with create(j.output[0], science.shape, joining.PLANES, science.grid) as out:
        read = tile_reader(j.input.snr, SCI=j.input.differences, BACKGROUND=j.input.differences)
        joining.join_planes(out, j.tiling, read, science.njy_per_flux, science.grid)
        central = j.open(j.input.snr[joining.central_tile(j.tiling, facts)])
        out.small.update(PSF=central.psf, RESPONSE=central.plane("RESPONSE"))
        out.small["PEAKS"] = joining.join_peaks(j.tiling, peaks, science.njy_per_flux, science.grid)
        joined = joining.join_facts(j.tiling, facts, science.njy_per_flux)
        out.record = j.record(**joined, psf_enclosed=science.record["psf_enclosed"])
