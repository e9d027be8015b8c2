"""The systematic variance on constant sources, against residuals that were put in."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import NJY, expose, flux_of, forced, lattice, passed, pixels, rng, subtract
from scipy import ndimage

from sfftcore import stats
from sfftcore.detect import cores, verdict
from sfftcore.image import Pair
from sfftcore.simulate.scene import Object


@pytest.mark.slow
def test_the_errors_on_cores_that_differ_a_little_are_their_true_scatter():
    hosts = [Object(*place, 3000, 0.2, 0.7, n, 0.15) for n, place in enumerate(lattice(1.2))]
    pulls = []
    for seed in range(6):
        sizes = rng(seed).normal(0.2, 0.006, len(hosts))
        later = [replace(host, size_arcsec=size) for host, size in zip(hosts, sizes, strict=True)]
        result = subtract(Pair(expose(hosts, 0, 2 * seed + 1), expose(later, 37, 2 * seed + 2)))
        pulls.append(np.divide(*forced(result, *pixels(hosts))))
        assert len(passed(result)) == 0
    # The kernel takes up small differences and leaves large ones, so one pair's rms scatters by 0.2.
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.36)


def test_stars_that_fade_together_are_calibration_and_one_that_fades_alone_is_a_change():
    galaxies = [Object(*place, 2000, 0.15) for place in lattice(1.5) + 0.7]
    stars = [Object(*place, 1500) for place in lattice(1.5)[::2]]

    def faded(count):
        later = [replace(each, flux_njy=1200) for each in stars[:count]] + stars[count:]
        return subtract(Pair(expose(galaxies + stars, 0, 1), expose(galaxies + later, 37, 2)))

    together, alone = faded(len(stars)), faded(1)
    assert len(passed(together)) <= 1 and together.record.shared_change > 0.05
    assert len(passed(alone)) == 1 and alone.record.shared_change < 0.02
    assert flux_of(alone, stars[0])[0] == pytest.approx(-300, rel=0.15)


def test_the_errors_hold_the_rings_of_a_fading_that_bright_stars_share():
    galaxies = [Object(*place, 6000, 0.15) for place in lattice(1.5) + 0.7]
    stars = [Object(*place, 15000) for place in lattice(3.0)]
    later = [replace(each, flux_njy=12000) for each in stars]
    result = subtract(Pair(expose(galaxies + stars, 0, 1), expose(galaxies + later, 37, 2)))
    x, y = pixels(stars)
    around = stats.stamps(result.planes["SCORE"], x, y, 15, np.nan)
    # These stamps hold under a thousand independent values, of which noise takes none to 5 sigma.
    assert np.nanmax(abs(around)) < 5
    assert not len(passed(result))


def test_a_very_bright_star_fails_nothing_but_its_own_surroundings():
    star, flare = Object(-2.5, -2.2, 2e5), Object(2.6, 2.4, 9)
    result = subtract(Pair(expose([star], 0, 1), expose([star, flare], 37, 2, defocus=0.06)))
    (found,) = passed(result)
    assert (found["x"], found["y"]) == pytest.approx(np.ravel(pixels([flare])), abs=0.7)
    assert not result.record.regions


def test_the_errors_hold_the_spikes_that_go_on_past_the_psfs_stamp():
    star, flare = Object(0, 0, 2e5), Object(3.3, 1.0, 15)
    reference = expose([star], 0, 1, true_radius=120)
    result = subtract(Pair(reference, expose([star, flare], 37, 2, true_radius=120)))
    (x,), (y,) = pixels([star])
    rows, columns = np.indices(reference.image.shape)
    offset = np.maximum(abs(columns - x), abs(rows - y))
    past_the_stamp = (offset > 40) & (offset < 80)
    # Errors that hold the spikes give an rms of 1 or less, and these 19,000 pixels measure it to 2%.
    assert np.sqrt(np.mean(result.snr[past_the_stamp] ** 2)) > 2
    assert np.sqrt(np.mean(result.planes["SCORE"][past_the_stamp] ** 2)) < 1.1
    (found,) = passed(result)
    assert (found["x"], found["y"]) == pytest.approx(np.ravel(pixels([flare])), abs=0.7)


@pytest.mark.parametrize(("count", "passing", "spoken_of"), [(8, 8, False), (13, 0, True)])
def test_nuclei_that_brighten_together_pass_or_else_are_spoken_of(count, passing, spoken_of):
    nuclei = [Object(*place, 180) for place in rng().permutation(lattice(1.8, 2.7))]
    hosts = [replace(each, flux_njy=300, size_arcsec=0.3) for each in nuclei]
    hosts += [Object(*place, 500, 0.12) for place in lattice(1.8, 1.8)]
    later = [replace(each, flux_njy=198) for each in nuclei[:count]] + nuclei[count:]
    result = subtract(Pair(expose(hosts + nuclei, 0, 1), expose(hosts + later, 37, 2)))
    remarks = verdict.remarks(result.record, [], result.small["CONSTANT"])
    assert len(passed(result)) == passing
    assert any("true variables" in text for text in remarks) == spoken_of


def test_a_change_on_a_stars_first_ring_does_not_raise_its_own_error():
    stars = [Object(*place, 1400) for place in lattice(1.5)]
    new = Object(stars[12].east + 0.135, stars[12].north, 100)
    with_it, without = (
        subtract(Pair(expose(stars, 0, 1), expose(stars + added, 37, 2))) for added in ([new], [])
    )
    x, y = np.rint(pixels([new])).astype(int).ravel()
    # Its own photons add about a third.
    assert with_it.planes["FLUX_ERR"][y, x] < 2 * without.planes["FLUX_ERR"][y, x]
    assert len(passed(with_it)) == 1


def photon_errors(pair, sources):
    """Of a PSF's fit to each source, in nJy: sqrt(sum P^2 variance) / sum P^2, from the inputs alone."""
    weights = pair.science.psf**2
    variance = ndimage.convolve(pair.reference.error**2 + pair.science.error**2, weights)
    x, y = np.rint(pixels(sources)).astype(int)
    return np.sqrt(variance[y, x]) / weights.sum() * NJY


@pytest.mark.parametrize("host", [(1400, 0), (8000, 0.15)], ids=["stars", "galaxies"])
@pytest.mark.parametrize("offset_arcsec", [0, 0.07])
def test_a_bright_change_on_or_beside_a_core_has_about_its_photon_error(host, offset_arcsec):
    hosts = [Object(*place, *host) for place in lattice(1.5)]
    new = [Object(each.east + offset_arcsec, each.north, 200) for each in hosts[::3]]
    pair = Pair(expose(hosts, 0, 1), expose(hosts + new, 37, 2))
    result = subtract(pair)
    error = forced(result, *pixels(new))[1]
    # The priors for a change's colour and for the flat field are each below its photon error here.
    assert 0.9 < np.median(error / photon_errors(pair, new)) < np.sqrt(3)
    # The noise falls outwards from a source, and the change's own rings must not make up for that.
    x, y = np.rint(pixels(new)).astype(int)
    assert np.median(result.planes["FLUX_ERR"][y + 3, x] * NJY / error) < 1
    assert len(passed(result)) == len(new)


def test_changes_beside_most_nuclei_do_not_hide_one_another():
    hosts = [Object(*place, 8000, 0.2, 0.7, n, 0.15) for n, place in enumerate(lattice(2.0))]
    turns = 0.08 * np.exp(2j * np.pi * rng().random(len(hosts)))
    beside = [
        Object(h.east + to.real, h.north + to.imag, 200) for h, to in zip(hosts, turns, strict=True)
    ]
    central = [Object(host.east, host.north, 200) for host in hosts]
    new = central[:4] + beside[4:]
    result = subtract(Pair(expose(hosts, 0, 1), expose(hosts + new, 37, 2)))
    assert len(passed(result)) == len(new)
    assert result.record.mismatch_fraction < cores.PARAMETERS.star_error


def test_stars_in_the_light_of_a_change_do_not_raise_the_errors_of_the_others():
    stars = [Object(*place, 150) for place in lattice(0.9)]
    new = [Object(star.east + 0.12, star.north, 1000) for star in stars[::12]]
    result = subtract(Pair(expose(stars, 0, 1), expose(stars + new, 37, 2)))
    assert len(passed(result)) == len(new)
    # Nothing but noise is left of the others, so their fraction stays below that of its prior.
    assert result.record.mismatch_fraction < cores.PARAMETERS.star_error
    assert not verdict.remarks(result.record, [], result.small["CONSTANT"])
