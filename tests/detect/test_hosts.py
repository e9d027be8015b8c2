import numpy as np
import pytest
from helpers import CAMERA, SKY_SIGMA, simulated_pair

from sfftcore.detect.hosts import constant_image, find_hosts
from sfftcore.simulate.scene import Object


def test_the_host_is_the_nearest_in_its_own_size_along_that_direction():
    """An edge-on disc runs from east to west, and a dwarf lies off it."""
    disc, dwarf = Object(2, 1.5, 5000, 0.35, 0.2, np.pi / 2), Object(0.9, 2.3, 150, 0.06)
    hosts = find_hosts(simulated_pair([disc, dwarf], []))
    # Both places are closer to the dwarf than to the disc's centre.
    for place, host in (((1.0, 1.5), disc), ((1.4, 2.3), dwarf)):
        found = hosts.of(*CAMERA.pixel(*place))
        assert (found["host_x"], found["host_y"]) == pytest.approx(
            CAMERA.pixel(host.east, host.north), abs=0.5
        )


def test_the_constant_image_is_zero_on_a_sky_that_slopes():
    pair = simulated_pair([], [])
    for frame in (pair.reference, pair.science):
        frame.image[:] += SKY_SIGMA * np.linspace(50, 52, pair.shape[1], dtype="f4")
    assert abs(constant_image(pair).mean()) < 0.2 * SKY_SIGMA
