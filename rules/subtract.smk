# From two aligned images to their difference and its significance, one tile at a time.


rule cross_convolve:
    """Each image with the other's PSF."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        changes=changes("cross_convolve"),
    output:
        intermediate(
            results("work/{field}/{filter}/{kind}/{reference}__{science}/convolved.{tile}.fits")
        ),
    log:
        results("logs/{field}/{filter}/{kind}/{reference}__{science}/cross_convolve.{tile}.log"),
    benchmark:
        results(
            "benchmarks/{field}/{filter}/{kind}/{reference}__{science}/cross_convolve.{tile}.tsv"
        )
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("cross_convolve")
    resources:
        **layout.resources("cross_convolve", gpu=True),
    params:
        settings=layout.uses("kernel.cross_convolve"),
        tiling=layout.tiling,
        receipt=receipt("cross_convolve"),
    script:
        "../scripts/cross_convolve.py"


rule mask:
    """The pixels of constant sources."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        convolved=results(
            "work/{field}/{filter}/{kind}/{reference}__{science}/convolved.{tile}.fits"
        ),
        guidance=layout.guiding_files("file", "regions"),
        changes=changes("mask", targets=retarget.leaves_mask),
    output:
        intermediate(
            results("work/{field}/{filter}/{kind}/{reference}__{science}/mask.{tile}.fits")
        ),
    log:
        results("logs/{field}/{filter}/{kind}/{reference}__{science}/mask.{tile}.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{kind}/{reference}__{science}/mask.{tile}.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("mask"),
    params:
        settings=layout.uses("mask.detection_sigma", "mask.clip_sigma", "mask.max_change_mag"),
        tiling=layout.tiling,
        guidance=layout.guidance("file", "regions"),
        targets=layout.targets,
        receipt=receipt("mask"),
    script:
        "../scripts/mask.py"


rule solve:
    """The SFFT fit."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        convolved=results(
            "work/{field}/{filter}/{kind}/{reference}__{science}/convolved.{tile}.fits"
        ),
        mask=results("work/{field}/{filter}/{kind}/{reference}__{science}/mask.{tile}.fits"),
        guidance=layout.guiding_files("weights"),
        changes=changes("solve"),
    output:
        intermediate(
            results("work/{field}/{filter}/{kind}/{reference}__{science}/kernel.{tile}.fits")
        ),
    log:
        results("logs/{field}/{filter}/{kind}/{reference}__{science}/solve.{tile}.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{kind}/{reference}__{science}/solve.{tile}.tsv")
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("solve")
    resources:
        **layout.resources("solve", gpu=True),
    params:
        settings=layout.uses("kernel"),
        tiling=layout.tiling,
        guidance=layout.guidance("weights"),
        receipt=receipt("solve"),
    script:
        "../scripts/solve.py"


rule gather:
    """The tiles' masks and kernels. These are kept, so later steps can change without a new solve."""
    input:
        science=results("{field}/{filter}/aligned/{science}.fits"),
        masks=each_tile("work/{field}/{filter}/{kind}/{reference}__{science}/mask.{tile}.fits"),
        kernels=each_tile("work/{field}/{filter}/{kind}/{reference}__{science}/kernel.{tile}.fits"),
        changes=changes("gather"),
    output:
        mask=results("{field}/{filter}/{kind}/{reference}__{science}/mask.fits"),
        kernel=results("{field}/{filter}/{kind}/{reference}__{science}/kernel.fits"),
    log:
        results("logs/{field}/{filter}/{kind}/{reference}__{science}/gather.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{kind}/{reference}__{science}/gather.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("gather"),
    params:
        tiling=layout.tiling,
        receipt=receipt("gather"),
    script:
        "../scripts/gather.py"


rule subtract:
    """Subtraction, decorrelation and the difference's background."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        kernel=results("{field}/{filter}/pairs/{reference}__{science}/kernel.fits"),
        changes=changes("subtract"),
    output:
        intermediate(
            results("work/{field}/{filter}/pairs/{reference}__{science}/difference.{tile}.fits")
        ),
    log:
        results("logs/{field}/{filter}/pairs/{reference}__{science}/subtract.{tile}.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/pairs/{reference}__{science}/subtract.{tile}.tsv")
    priority: 1  # Before the coadd, which can run beside the later steps that take one core.
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("subtract")
    resources:
        **layout.resources("subtract", gpu=True),
    params:
        settings=layout.uses("decorrelation", "background"),
        tiling=layout.tiling,
        receipt=receipt("subtract"),
    script:
        "../scripts/subtract.py"


rule snr:
    """The difference's error map, by Monte Carlo or exactly; then the score and its peaks."""
    input:
        reference=layout.reference,
        science=results("{field}/{filter}/aligned/{science}.fits"),
        kernel=results("{field}/{filter}/pairs/{reference}__{science}/kernel.fits"),
        mask=results("{field}/{filter}/pairs/{reference}__{science}/mask.fits"),
        difference=results(
            "work/{field}/{filter}/pairs/{reference}__{science}/difference.{tile}.fits"
        ),
        changes=changes("snr"),
    output:
        intermediate(results("work/{field}/{filter}/pairs/{reference}__{science}/snr.{tile}.fits")),
    log:
        results("logs/{field}/{filter}/pairs/{reference}__{science}/snr.{tile}.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/pairs/{reference}__{science}/snr.{tile}.tsv")
    priority: 1
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("snr")
    resources:
        **layout.resources("snr", gpu=True),
    params:
        settings=layout.uses(
            "decorrelation",
            "background",
            "noise",
            "detect",
            "psf.refine",
            "quality.max_source_excess",
            "seed",
        ),
        tiling=layout.tiling,
        receipt=receipt("snr"),
    script:
        "../scripts/snr.py"
