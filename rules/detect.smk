# From differences to candidates and light curves.


rule assemble:
    """The tiles, joined without seams."""
    input:
        science=results("{field}/{filter}/aligned/{science}.fits"),
        differences=each_tile(
            "work/{field}/{filter}/pairs/{reference}__{science}/difference.{tile}.fits"
        ),
        snr=each_tile("work/{field}/{filter}/pairs/{reference}__{science}/snr.{tile}.fits"),
    output:
        results("{field}/{filter}/pairs/{reference}__{science}/difference.fits"),
    log:
        results("logs/{field}/{filter}/pairs/{reference}__{science}/assemble.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/pairs/{reference}__{science}/assemble.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("assemble"),
    params:
        tiling=layout.tiling,
        code=code_of("assemble"),
    script:
        "../scripts/assemble.py"


rule quality:
    """The pair's verdict and candidates."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        kernel=results("{field}/{filter}/pairs/{reference}__{science}/kernel.fits"),
        mask=results("{field}/{filter}/pairs/{reference}__{science}/mask.fits"),
        difference=results("{field}/{filter}/pairs/{reference}__{science}/difference.fits"),
    output:
        quality=results("{field}/{filter}/pairs/{reference}__{science}/quality.json"),
        candidates=results("{field}/{filter}/pairs/{reference}__{science}/candidates.ecsv"),
    log:
        results("logs/{field}/{filter}/pairs/{reference}__{science}/quality.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/pairs/{reference}__{science}/quality.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("quality"),
    params:
        settings=layout.uses("quality"),
        code=code_of("quality"),
    script:
        "../scripts/quality.py"


rule summary:
    """One row for each object of the field, and light curves of candidates and targets."""
    input:
        candidates=lambda w: layout.each_pair("candidates.ecsv", w.field),
        differences=lambda w: layout.each_pair("difference.fits", w.field),
        checks=lambda w: testimony.each_check(layout, "exposures.ecsv", w.field),
    output:
        candidates=results("{field}/candidates.ecsv"),
        regions=results("{field}/candidates.reg"),
        lightcurves=results("{field}/lightcurves.ecsv"),
    log:
        results("logs/{field}/summary.log"),
    benchmark:
        results("benchmarks/{field}/summary.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("summary"),
    params:
        targets=[list(target) for target in layout.plan.targets],
        code=code_of("summary"),
    script:
        "../scripts/summary.py"
