"""`kernel.fits`: the fitted kernel of each tile, with the filters that it goes with."""

import json
from collections.abc import Sequence
from typing import Any

from astropy.io import fits

from sfftcore.errors import InputError
from sfftcore.io.files import PathLike, atomic, plain
from sfftcore.io.product import Record, open_product, primary, record_hdu
from sfftcore.kernel.crossconvolve import Filters
from sfftcore.kernel.fitted import Fit, MosaicKernel, StarKernel
from sfftcore.sfft.basis import Axis, Basis
from sfftcore.sfft.kernel import Kernel, Model
from sfftcore.tiles import Tiling

BASES = ("basis", "scale", "background")
STAMPS = ("wings", "flux_variance")  # Those that a fit may lack.
FIGURES = (
    "sources",
    "few_sources",
    "regularization",
    "iterations",
    "curve",
    "variables",
    "scale",
    "offset_pixels",
)


def write_kernel(path: PathLike, tiling: Tiling, tile_fits: Sequence[Fit], record: Record) -> None:
    hdus = fits.HDUList([primary()])
    hdus[0].header["TILING"] = json.dumps([tiling.shape, tiling.size, tiling.overlap])
    filters = tile_fits[0].filters
    hdus.append(fits.ImageHDU(filters.on_reference, name="ON_REFERENCE"))
    hdus.append(fits.ImageHDU(filters.on_science, name="ON_SCIENCE"))
    for version, fit in enumerate(tile_fits, start=1):
        kernel = fits.ImageHDU(fit.kernel.pixels, name="KERNEL", ver=version)
        for name in BASES:
            basis = getattr(fit.kernel.model, name)
            axes = basis and {"y": _describe(basis.y), "x": _describe(basis.x)}
            kernel.header[name[:8].upper()] = json.dumps(axes)
        figures = {name: getattr(fit, name) for name in FIGURES}
        kernel.header["FIT"] = json.dumps(plain(figures))
        hdus.append(kernel)
        for name in STAMPS:
            if (stamp := getattr(fit, name)) is not None:
                hdus.append(fits.ImageHDU(stamp, name=name.upper(), ver=version))
        hdus.append(fits.ImageHDU(fit.kernel.extra, name="EXTRA", ver=version))
        hdus.append(fits.ImageHDU(fit.filters.whitening, name="WHITENING", ver=version))
    hdus.append(record_hdu(record))
    with atomic(path) as partial:
        hdus.writeto(partial)


def _describe(axis: Axis) -> dict[str, Any]:
    return {"length": int(axis.length), "degree": axis.degree, "knots": axis.knots}


def read_kernel(path: PathLike) -> MosaicKernel:
    """Read a pair's `kernel.fits`.

    Parameters
    ----------
    path : str or Path
        The file, as this or any earlier release wrote it.

    Returns
    -------
    MosaicKernel
        Its `at(x, y)` takes 0-based pixels of the grid, as numbers or arrays, and gives the
        matching kernel at each as [..., kernel y, kernel x], out to its half-width. What lies beyond is
        one stamp for each tile, in `fits[n].wings`.

    Raises
    ------
    InputError
        If the file is missing, damaged or not a kernel of ours.
    """
    with open_product(path) as product:
        hdus = product.hdus
        if "TILING" not in hdus[0].header:
            raise InputError(f'"{path}" holds no kernel. Give a pair\'s kernel.fits.')
        shape, size, overlap = json.loads(hdus[0].header["TILING"])
        psfs = [hdus[name].data.astype(float) for name in ("ON_REFERENCE", "ON_SCIENCE")]
        result = []
        for hdu in (each for each in hdus if each.name == "KERNEL"):
            basis, scale, background = (_basis(hdu.header[name[:8].upper()]) for name in BASES)
            assert basis is not None and background is not None
            model = Model(hdu.data.shape[-1] // 2, basis, scale, background)
            kernel = Kernel(
                model, hdu.data.astype(float), hdus["EXTRA", hdu.ver].data.astype(float)
            )
            filters = Filters(psfs[0], psfs[1], hdus["WHITENING", hdu.ver].data.astype(float))
            stored = json.loads(hdu.header["FIT"])
            stamps = {
                name: hdus[name.upper(), hdu.ver].data.astype(float)
                for name in STAMPS
                if (name.upper(), hdu.ver) in hdus
            }
            stars = [
                StarKernel(x, y, radius, hdus["STARS", hdu.ver].data[n].astype(float))
                for n, (x, y, radius) in enumerate(json.loads(hdu.header.get("STARS", "[]")))
            ]
            figures = {name: stored[name] for name in FIGURES if name in stored}
            result.append(Fit(kernel, filters, stars=stars, **stamps, **figures))
    return MosaicKernel(Tiling((shape[0], shape[1]), size, overlap), result)


def _basis(text: str) -> Basis | None:
    axes = json.loads(text)
    if axes is None:
        return None
    y, x = (
        Axis(
            each["length"], each["degree"], None if each["knots"] is None else tuple(each["knots"])
        )
        for each in (axes["y"], axes["x"])
    )
    return Basis(y, x)
