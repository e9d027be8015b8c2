from sfftcore.io.product import create, open_product, tile_reader
from sfftcore.pipeline import joining
from sfftcore.records import DifferenceRecord
from sfftcore.runner.job import job

snakemake: object

with job(snakemake) as j:
    science, records, small = j.open(j.input.science), [], []
    for path in j.input.snr:
        with open_product(path) as tile:
            j.upstream.append(tile.record)
            records.append(DifferenceRecord.of(tile.record))
            small.append(tile.small())
    units = science.njy_per_flux, science.grid
    with create(j.output[0], science.shape, joining.PLANES, science.grid) as out:
        read = tile_reader(j.input.snr)
        joining.join_planes(out, j.tiling, read, *units)
        out.small, record = joining.join_small(j.tiling, small, records, *units)
        out.record = j.record(
            **vars(record),
            psf_enclosed=science.record["psf_enclosed"],
            mjd=science.record["mjd"],
            reference_mjd=j.open(j.input.reference).record["mjd"],
        )
