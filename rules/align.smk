# Each image to its field's grid.


rule anchor:
    """The sources that every WCS of the field is corrected against."""
    input:
        layout.image_files,
        catalog=[settings.align.catalog] if settings.align.catalog else [],
        changes=changes("anchor"),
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
        **layout.tie(),
        parts=layout.sources,
        receipt=receipt("anchor"),
    script:
        "../scripts/anchor.py"


rule relay:
    """An aligned epoch's sources, for a neighbour that shares too little sky with the anchor."""
    input:
        results("{field}/{filter}/aligned/{epoch}.fits"),
        changes=changes("relay"),
    output:
        results("{field}/{filter}/anchors/{epoch}.json"),
    log:
        results("logs/{field}/{filter}/{epoch}/relay.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{epoch}/relay.tsv")
    conda:
        layout.environment()
    threads: layout.threads("anchor")
    resources:
        **layout.resources("anchor"),
    params:
        parts=layout.aligned_source,
        receipt=receipt("relay", "anchor"),
    script:
        "../scripts/anchor.py"


rule align:
    """Sky, astrometry, resampling, noise calibration and PSF."""
    input:
        files=layout.entry_files,
        anchor=layout.align_anchor,
        template=layout.template,
        changes=changes("align"),
    output:
        results("{field}/{filter}/aligned/{epoch}.fits"),
    log:
        results("logs/{field}/{filter}/{epoch}/align.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{epoch}/align.tsv")
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("align")
    resources:
        **layout.resources("align", gpu=True),
    params:
        settings=layout.uses(
            "align.refine",
            "align.pixels",
            "align.sky",
            "align.max_offset_arcsec",
            "align.reject_outliers",
            "align.subtract_sky",
            "align.sky_box",
            "psf",
        ),
        parts=layout.parts,
        grid=layout.grid,
        receipt=receipt("align"),
    script:
        "../scripts/align.py"
