# Coadds, as results and as references.


rule coadd:
    """The chosen epochs of a filter, with matched PSFs."""
    input:
        unpack(layout.coadd_inputs),
    output:
        results("{field}/{filter}/coadd.fits"),
    log:
        results("logs/{field}/{filter}/coadd.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/coadd.tsv")
    conda:
        layout.environment(gpu=True)
    threads: layout.threads("coadd")
    resources:
        **layout.resources("coadd", gpu=True),
    params:
        settings=layout.uses("decorrelation"),
        epochs=layout.members,
        matched=layout.matched,
        code=code_of("coadd"),
    script:
        "../scripts/coadd.py"


use rule coadd as reference with:
    output:
        results("{field}/{filter}/references/{science}.fits"),
    log:
        results("logs/{field}/{filter}/{science}/reference.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/{science}/reference.tsv")
    params:
        settings=layout.uses("decorrelation"),
        epochs=layout.members,
        matched=layout.matched,
        code=code_of("reference", "coadd"),


rule catalog:
    """The sources of a coadd."""
    input:
        results("{field}/{filter}/coadd.fits"),
    output:
        results("{field}/{filter}/catalog.ecsv"),
    log:
        results("logs/{field}/{filter}/catalog.log"),
    benchmark:
        results("benchmarks/{field}/{filter}/catalog.tsv")
    conda:
        layout.environment()
    threads: 1
    resources:
        **layout.resources("catalog"),
    params:
        code=code_of("catalog"),
    script:
        "../scripts/catalog.py"
