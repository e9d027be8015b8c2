"""The numbers that decide the fit of `preset: best`. The sizes of its priors come from each pair."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    """`docs/validation.md` has what the parts that they belong to gain."""

    # How many pixels the kernel reaches. Finding a ring's shapes takes the sixth power of its radius.
    reach: int = 36
    # A shape moves a bright core's light onto quieter pixels. So when the shapes are ranked, a core's
    # variance counts as at most this multiple of the sky's.
    max_core_variance: float = 4
    ring_ratio: float = 1.6  # Of a ring's outer radius to its inner one.

    # The default prior, which ranks the terms and the pixels. Each ring then learns its own size.
    centre_sigma: float = 0.02  # Of a pixel near the centre.
    radial_power: float = 4  # A pixel's variance falls with this power of its radius,
    varying_sigma: float = 0.3  # the broadest wave over the frame has this share of the flat one,
    spatial_power: float = 4  # and a wave's variance falls with this power of its frequency.
    scale_sigma: float = 0.02  # Of calibrated images. Only its variation over the frame is learnt.

    # The size of the problem. The work grows as pixels x terms^2.
    term_counts: tuple[int, ...] = (600, 900, 1300, 1300)  # The most in each round.
    max_pixels: int = 30_000
    # A pixel counts if a kernel from the default prior would add this share to its variance.
    least_residual: float = 0.05
    max_glare: float = 0.1  # It does not if a change outside the fit adds this share.
    max_changes: int = 60  # The cores that each round tries, and as many peaks of the residual.
    # A source that has varied is left out if its change, times its share of the pixels, is above this.
    max_scale_bias: float = 0.04
    box_in_fwhm: float = 5  # The half-width of the box in which its total light is summed.
    # A point has changed if the data remove this share of the prior variance of its flux.
    least_measured: float = 0.5

    # See `Priors`. With n of them, a lone term needs about sqrt(4 n + 2) sigmas to stay in the fit.
    kernel_pseudo_counts: float = 2
    change_pseudo_counts: float = 6  # That is 5 sigma, the threshold of detection.
    least_variance: float = 0.05  # Of the default one: a ring that has dwindled restarts from this.

    core_sigma: float = 10  # A peak of this height in both epochs may hold a change,
    peak_sigma: float = 3.5  # and so may one of this height in the residual.
    core_in_fwhm: float = 1.5  # The radius within which a change is fitted.

    # Blank sky hardly ever has a local power of these multiples of its variance.
    structure_power: float = 3  # Above this, both epochs show fine detail.
    misfit_power: float = 2  # Above this, a residual counts as noise.
    misfit_in_fwhm: float = 0.7  # The sigma of the Gaussian in which that power is averaged.
    # Aliased frequencies are damped as suits a source whose peak has so many sigmas.
    bright_sigma: float = 100


PARAMETERS = Parameters()
