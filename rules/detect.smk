# From differences to candidates and light curves.


rule assemble:
    """The tiles, joined without seams."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        snr=each_tile("work/{field}/{filter}/pairs/{reference}__{science}/snr.{tile}.fits"),
        changes=changes("assemble"),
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
        receipt=receipt("assemble"),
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
        changes=changes("quality"),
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
        settings=layout.uses(
            "quality",
            "detect.min_reliability",
            "align.refine",
            "align.pixels",
            "background.enabled",
            "kernel.objective",
        ),
        receipt=receipt("quality"),
    script:
        "../scripts/quality.py"


rule summary:
    """The field's objects from all pairs together, their light curves, and its sources' changes."""
    input:
        **layout.field_inputs(),
        catalogs=layout.catalogs,
        checks=lambda w: exposurechecks.each_check(layout, "exposures.ecsv", w.field),
        changes=changes("summary"),
    output:
        candidates=results("{field}/candidates.ecsv"),
        regions=results("{field}/candidates.reg"),
        lightcurves=results("{field}/lightcurves.ecsv"),
        photometry=results("{field}/photometry.ecsv"),
        variability=results("{field}/variability.ecsv"),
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
        settings=layout.uses("detect", "baseline"),
        targets=[list(target) for target in layout.plan.targets],
        marks=layout.marks,
        register=register,
        incomplete=layout.incomplete,
        receipt=receipt("summary"),
    script:
        "../scripts/summary.py"
