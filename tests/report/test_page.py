"""The report in headless Chromium."""

import csv
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import SKY_SIGMA
from PIL import Image

from sfftcore.io.files import read_json
from sfftcore.report.document import write_report
from sfftcore.runner.layout import Layout
from sfftcore.runner.outcome import report_contents
from sfftcore.survey.load import load_file

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("page")]
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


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


def choose(page, survey, words):
    page.goto((survey.results / "report.html").as_uri() + "#candidates")
    page.fill("#search", words)
    return page.inner_text("#detail")


def test_a_survey_can_be_vetted_and_names_stay_text(page, exposed):
    page.goto((exposed.results / "report.html").as_uri())
    assert "good" in page.inner_text("#view-overview")
    page.click(".best")
    page.wait_for_selector("#detail .curve circle")
    name, (markup, formula) = page.inner_text("#name"), exposed.targets
    assert name.startswith("J0332")
    assert "N" in page.locator("#detail .strip svg").first.text_content()
    width = "image => image.decode().then(() => image.naturalWidth)"
    assert page.locator("#detail img").first.evaluate(width) == 4 * 41
    assert {markup, formula} <= set(column(page, 1)) and page.evaluate("window.broken") is None
    for key in ("r", "k", "k", "k", "b"):
        page.keyboard.press(key)
    page.reload()
    with page.expect_download() as download:
        page.click("#export")
    with open(download.value.path(), encoding="utf-8-sig") as file:
        marks = {row["name"]: row["mark"] for row in csv.DictReader(file)}
    assert {n: m for n, m in marks.items() if m} == {name: "real", markup: "bogus"}
    assert "'" + formula in marks
    for view, count in (("pairs", 2), ("coadds", 1)):
        page.click(f'nav a[href="#{view}"]')
        page.wait_for_selector(f"#view-{view} figure img")
        assert page.locator(f"#view-{view} figure img").count() == count


def test_a_candidate_shows_its_match_reliability_and_light_curve(page, exposed):
    text = choose(page, exposed, "2023abc")
    objects, points = (
        Table.read(exposed.results / f"main/{name}.ecsv") for name in ("candidates", "photometry")
    )
    (row,) = objects[objects["passed"]]
    assert column(page, 1) == [row["name"]] and "known_z 1.234" in text
    shown = float(text.split("Reliability ")[1][:4])
    assert shown <= row["reliability"] < shown + 0.01
    assert all(reason in text for reason in row["reasons"].split("; "))
    before, after = page.locator("#detail .curve title").all_text_contents()
    assert before.startswith("F200W, 01: 0.00 ")
    flux = points[points["name"] == row["name"]]["flux"][1]
    assert float(after.removeprefix("F200W, 02: ").split()[0]) == pytest.approx(flux, abs=0.06)


def test_a_cosmic_ray_is_seen_in_the_stamp_of_its_own_exposure(page, exposed, tmp_path):
    assert "in only one of the exposures" in choose(page, exposed, "single_exposure")
    middles = {}
    for frame in page.locator("#detail .frame").all():
        frame.screenshot(path=tmp_path / "frame.png")
        pixels = np.array(Image.open(tmp_path / "frame.png").convert("L"))
        middles[frame.get_attribute("aria-label")] = pixels[31:38, 31:38].mean()
    *_, second, first = sorted(middles, key=middles.get)
    assert len(middles) == 6 and first == "02_2_cal.fits"
    assert middles[first] > 1.5 * middles[second]


def test_a_partial_pair_shows_where_it_failed(page, survey, pair):
    image = pair.science.image.copy()
    image[128:, :128] += np.random.default_rng(0).normal(0, 3 * SKY_SIGMA, (112, 128))
    survey.add_pair(replace(pair, science=replace(pair.science, image=image)))
    survey.run()
    page.goto((survey.results / "report.html").as_uri())
    assert page.inner_text("#view-overview .partial") == "partial"
    assert page.locator(".best").count() == 1  # The transient, which lies in the sound part.
    page.click(".caution a")
    page.wait_for_selector(".regions")
    assert "the noise exceeds the errors" in page.inner_text(".regions")
    whole, failed = (each.bounding_box() for each in page.locator(".regions rect").all())
    expected = {**whole, "width": whole["width"] / 2, "height": whole["height"] * 112 / 240}
    assert failed == pytest.approx(expected, abs=3)  # The upper left quarter.
    assert (fits.getdata(survey.pair_file("difference.fits"), "DQ")[128:, :128] & 32).all()
    picture = np.array(Image.open(survey.pair_file("overview.jpg")), float)[40:, 460:890]
    purple = np.median((picture[..., 0] - picture[..., 1])[:420].reshape(2, -1, 2, 215), (1, 3))
    assert (purple > 30).tolist() == [[True, False], [False, False]]


def crowd(survey, results, count):
    """A copy of the results in which the real candidate stands at `count` places."""
    shutil.copytree(survey.results, results)
    random, n = np.random.default_rng(0), np.arange(count)
    tables = {
        name: Table.read(results / f"main/{name}.ecsv")
        for name in ("candidates", "lightcurves", "photometry")
    }
    model = tables["candidates"][0]
    own = {key: model[key] + random.uniform(-4e-4, 4e-4, count) for key in ("ra", "dec")}
    own |= {
        "name": np.array([f"object {each:05d}" for each in n]),
        "snr": (n * 7 % 2000 / 100 + 5) * (-1) ** n,
        "reliability": np.where(n % 4, 0.9, 0.01),
        "passed": n % 4 > 0,
        "flags": np.where(n % 4, "none", "dipole"),
    }
    for name, table in tables.items():
        rows = np.flatnonzero(table["name"] == model["name"])
        table = table[np.tile(rows, count)]
        for key in own if name == "candidates" else ("name", "ra", "dec"):
            table[key] = own[key].repeat(len(rows))
        table.write(results / f"main/{name}.ecsv", overwrite=True)


def test_20000_candidates_and_100_pairs_stay_quick(page, exposed, tmp_path):
    path = tmp_path / "results/report.html"
    crowd(exposed, path.parent, 20_000)
    contents = report_contents(Layout(load_file(exposed.settings)))
    (only,) = contents["pairs"]
    contents["pairs"] += [{**only, "science": str(n), "checked": False} for n in range(99)]
    write_report(path, contents, [], read_json(exposed.pair_file("quality.json")))
    browser = page.context.new_cdp_session(page)
    page.goto((exposed.results / "report.html").as_uri())
    browser.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy():
        metrics = browser.send("Performance.getMetrics")["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

    @contextmanager
    def within(seconds, what):
        """Of the page's own thread, which a busy machine does not lengthen."""
        start = busy()
        yield
        print(f"{what}: {(took := busy() - start):.2f} s")
        assert 0 < took < seconds

    page.goto(path.as_uri(), timeout=120_000)
    print(f"{path.stat().st_size / 1e6:.0f} MB, opened in {busy():.2f} s")
    assert busy() < 5
    assert "15,000 of 20,000 passed, with about 1,500 expected" in page.inner_text("main")
    page.click('nav a[href="#candidates"]')
    page.wait_for_selector("#table .selected")
    assert len(column(page, 1)) == 100  # Only one page of rows is ever drawn.
    for expected in (25.0, 5.0):
        with within(1, "sorting"):
            page.click("#table th:has-text('SNR')")
            assert abs(float(column(page, 4)[0])) == expected
    with within(1, "filtering"):
        page.select_option("#show", "flagged")
        assert "of 5,000" in page.inner_text("#count")
    assert "the other sign" in page.inner_text("#detail")
    page.select_option("#show", "all")
    for box, value, count in (("#least", "20", "5,000"), ("#reliable", "0.5", "15,000")):
        page.fill(box, value)
        assert f"of {count}" in page.inner_text("#count")
        page.fill(box, "")
    page.click("#next")
    with within(2, "20 steps"):
        for _ in range(20):
            page.keyboard.press("ArrowUp")
        assert page.inner_text("#count").startswith("81 of 20,000")
    with within(1, "searching"):
        page.fill("#search", "object 19996")
        assert column(page, 1) == ["object 19996"] and "0 marked" in page.inner_text("#count")
    assert page.locator("#detail .strip img").count() == 1  # Even the last have their stamps.
