# Each image to its field's grid.


rule anchor:
    """The sources that every WCS of the field is corrected against."""
    input:
        layout.image_files,
    output:
        results("{field}/anchor.json"),
    log:
        results("logs/{field}/anchor.log"),
    benchmark:
        results("benchmarks/{field}/anchor.tsv")
    conda:
        layout.environment()
    threads: layout.threads("anchor")
    resources:
        **layout.resources("anchor"),
    params:
        parts=layout.sources,
        stamps=layout.image_stamps(layout.image_files),
        code=code_of("anchor"),
    script:
        "../scripts/anchor.py"


rule align:
    """Sky, astrometry, resampling, noise calibration and PSF."""
    input:
        files=layout.entry_files,
        anchor=layout.align_anchor,
        template=layout.template,
        changes=startup.watch(layout, workflow),
    output:
        results("{field}/{filter}/aligned/{epoch}.fits"),
    log:
        results("logs/{field}/{filter}/{epoch}/align.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{epoch}/align.tsv")
    conda:
        layout.environment()
    threads: layout.threads("align")
    resources:
        **layout.resources("align"),
    params:
        settings=layout.uses(
            "align.refine",
            "align.pixels",
            "align.sky",
            "align.max_offset_arcsec",
            "align.subtract_sky",
            "align.sky_box",
            "psf",
        ),
        parts=layout.parts,
        grid=layout.grid,
        stamps=layout.image_stamps(layout.entry_files),
        code=code_of("align"),
    script:
        "../scripts/align.py"
