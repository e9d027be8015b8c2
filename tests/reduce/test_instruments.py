"""What the reduction decides without `jwst`."""

from types import SimpleNamespace

import pytest

from sfftcore.optics import Optics
from sfftcore.reduce import context
from sfftcore.runner.reduction import Reduction
from sfftcore.survey.settings import in_memory


@pytest.mark.parametrize(("instrument", "flagged"), [("NIRCAM", True), ("MIRI", False)])
def test_snowballs_are_sought_only_in_the_near_infrared(instrument, flagged):
    optics = Optics("JWST", instrument, "F560W")
    exposure = SimpleNamespace(name="a", level="rate", detector="D", optics=optics)
    layout = SimpleNamespace(
        settings=in_memory({"reduce": {"snowblind": True}}),
        entry=lambda _: SimpleNamespace(exposures=[exposure]),
    )
    reduction = Reduction(layout)
    assert ("jump" in reduction.steps(exposure, 1)) == flagged
    assert reduction.needs_snowblind({"exposure": "a"}) == flagged


def test_the_context_follows_the_installed_release(tmp_path, monkeypatch):
    (tmp_path / "jwst-3.1.0.dist-info").mkdir()
    (tmp_path / "jwst-3.1.0.dist-info/METADATA").write_text(
        "Name: jwst\nVersion: 3.1.0\n\n"
        "| 3.1.0rc1 | B14.0 | 2027.1.0 | 1690 | 2027-01-01 |\n"
        "| 3.1.0    | B14.0 | 2027.1.0 | 1700 | 2027-02-01 |\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert context.suggestion() == "jwst_1700.pmap, which goes with jwst 3.1.0"
    assert context.mismatch("jwst_1700.pmap") is None
    assert "older" in context.mismatch("jwst_1533.pmap")
    assert "newer" in context.mismatch("jwst_1800.pmap")
