"""The report in headless Chromium."""

import csv
import json
import shutil

import pytest
from helpers import CAMERA, TRANSIENT, Survey

from sfftcore.report.document import render
from sfftcore.simulate.observe import grid_of

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page")]
NAMES = ['</script><img src=x onerror="window.broken=1">', "=1+1, or so"]
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def report(tmp_path_factory, pair):
    survey = Survey(tmp_path_factory.mktemp("report"))
    survey.add_pair(pair)
    place = [
        float(v) for v in grid_of(CAMERA).sky(*CAMERA.pixel(TRANSIENT.east + 1, TRANSIENT.north))
    ]
    with (survey.folder / "targets.csv").open("w") as file:
        csv.writer(file).writerows([("name", "ra", "dec"), *((name, *place) for name in NAMES)])
    survey.run(targets="targets.csv")
    return survey.results / "report.html"


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not on the PATH")
    )
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        complaints = []
        page.on(
            "console", lambda message: message.type == "error" and complaints.append(message.text)
        )
        page.on("pageerror", complaints.append)
        page.on(
            "request",
            lambda r: r.url.startswith(("file:", "data:", "blob:")) or complaints.append(r.url),
        )
        yield page
        assert complaints == []


def column(page, n):
    return page.locator(f"#table tbody td:nth-child({n})").all_inner_texts()


def test_a_survey_can_be_vetted_and_names_stay_text(page, report):
    page.goto(report.as_uri())
    assert "good" in page.inner_text("#view-overview")
    page.click(".best")
    page.wait_for_selector("#detail .curve circle")
    name = page.inner_text("#name")
    assert (
        name.startswith("J0332") and "N" in page.locator("#detail .strip svg").first.text_content()
    )
    assert (
        page.locator("#detail img").first.evaluate(
            "image => image.decode().then(() => image.naturalWidth)"
        )
        == 4 * 41
    )
    assert set(NAMES) <= set(column(page, 1)) and page.evaluate("window.broken") is None
    for key in ("r", "k", "k", "k", "b"):
        page.keyboard.press(key)
    page.reload()
    with page.expect_download() as download:
        page.click("#export")
    with open(download.value.path(), encoding="utf-8-sig") as file:
        marks = {row["name"]: row["mark"] for row in csv.DictReader(file)}
    assert marks == {name: "real", NAMES[0]: "bogus", "'" + NAMES[1]: ""}
    for view, count in (("pairs", 2), ("coadds", 1)):
        page.click(f'nav a[href="#{view}"]')
        page.wait_for_selector(f"#view-{view} figure img")
        assert page.locator(f"#view-{view} figure img").count() == count


def test_2000_candidates_and_100_pairs_sort_filter_and_page(page, report, tmp_path):
    page.goto(report.as_uri())
    data = json.loads(page.text_content("#data"))
    pictures = page.locator('script[type="text/plain"]').all_text_contents()
    model = data["objects"][-1]
    data["pairs"] *= 100
    data["objects"] = [
        {
            **model,
            "name": f"object {n:04d}",
            "snr": (n * 7 % 2000 + 500) / 100 * (-1) ** n,
            "passed": n % 4 > 0,
            "flags": [] if n % 4 else ["dipole"],
        }
        for n in range(2000)
    ]
    (tmp_path / "large.html").write_text(render(data, pictures))
    page.goto((tmp_path / "large.html").as_uri() + "#candidates")
    assert len(column(page, 1)) == 100  # Only one page of rows is ever drawn.
    for expected in (25.0, 5.0):
        page.click("#table th:has-text('SNR')")
        assert abs(float(column(page, 4)[0])) == expected
    page.select_option("#show", "flagged")
    assert "of 500" in page.inner_text("#count") and "the other sign" in page.inner_text("#detail")
    page.select_option("#show", "all")
    page.fill("#least", "20")
    assert "of 500" in page.inner_text("#count")
    page.fill("#least", "")
    page.click("#next")
    page.keyboard.press("ArrowUp")
    assert page.inner_text("#count").startswith("100 of 2000")
    page.locator("#search").press_sequentially("object 0123")
    assert column(page, 1) == ["object 0123"] and "0 marked" in page.inner_text("#count")
