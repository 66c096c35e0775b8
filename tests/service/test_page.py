"""The explorer, driven in headless Chromium."""

import re
import shutil
import tomllib
import zipfile

import pytest

from sweeps.labels import Label, Reason
from sweeps.plots import palette
from tests.plots.codes import CELLS, every_code, words
from tests.service.harness import TOKEN, rosenzweig_grid

playwright = pytest.importorskip("playwright.sync_api", reason="browser tests need playwright")
expect = playwright.expect
expect.set_options(timeout=120_000)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="browser tests need chromium on PATH")

PIXEL = """([x, y]) => {
  const canvas = document.getElementById("picture");
  const corner = canvas.getBoundingClientRect();
  const rgba = canvas.getContext("2d").getImageData(x - corner.left, y - corner.top, 1, 1).data;
  return "#" + [...rgba.slice(0, 3)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """A page that may raise no error, and ask nothing of any other host."""
    context = browser.new_context(
        viewport={"width": 1400, "height": 800}, permissions=["clipboard-read", "clipboard-write"]
    )
    page, errors, urls = context.new_page(), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    context.close()
    assert not errors
    assert all(re.match(r"(blob:)?http://127\.0\.0\.1:", url) for url in urls)


def spot(page, across, up):
    """The point of the page at these shares of the map's box, which includes its margins."""
    box = page.locator("#map").bounding_box()
    return box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"]


def open_job(page, server, job_id):
    page.goto(f"{server.url}/#{job_id}")
    expect(page.locator("#legend")).to_contain_text("equilibrium")


def test_from_the_form_to_a_clicked_trajectory(page, server):
    page.goto(server.url)
    page.select_option("#model", "rosenzweig")
    for row, values in zip(page.locator(".axis").all(), [(0.2, 4, 20), (0.3, 1, 15)], strict=True):
        for name, value in zip(("start", "stop", "num"), values, strict=True):
            row.locator(f"[name={name}]").fill(str(value))
    page.click("#submit")
    expect(page.locator("#status")).to_contain_text(re.compile("300 cells.*done"))
    expect(page.locator("#legend li")).to_have_text(
        ["equilibrium: N, P", "equilibrium: N", "limit cycle: N, P"]
    )

    cycling = spot(page, 0.85, 0.25)
    assert page.evaluate(PIXEL, cycling) == palette.COLOURS[Label.LIMIT_CYCLE]
    page.mouse.move(*cycling)
    expect(page.locator("#tooltip > *")).to_have_text(
        [re.compile("K = .*, d = "), "limit cycle: N, P", re.compile(r"\w+")]
    )
    where = page.locator("#tooltip b").inner_text()
    K, d = map(float, re.findall(r"= ([\d.]+)", where))

    with page.expect_response(re.compile("/trajectory"), timeout=120_000) as answer:
        page.mouse.click(*cycling)
    prey, late = d / (1.25 - d), answer.value.json()["states"][0]["values"][-1000:]
    assert min(late) < prey / 2 < 2 * prey < max(late) < K
    expect(page.locator("#cell-title")).to_have_text(where)
    expect(page.locator("#series path")).to_have_count(2)
    expect(page.locator("#equilibria tr")).to_have_count(4)
    expect(page.locator("#equilibria")).to_contain_text(f"{prey:.4g}")
    assert page.locator("#phase path").first.bounding_box()["width"] > 200

    with page.expect_download() as download:
        page.click("#get-result")
    assert "sweep.zarr/zarr.json" in zipfile.ZipFile(download.value.path()).namelist()


def test_the_map_fills_in_and_the_job_can_be_cancelled(page, server):
    open_job(page, server, server.submit(rosenzweig_grid(1024)))
    expect(page.locator("#legend")).to_contain_text("not computed")
    page.click("#cancel")
    expect(page.locator("#status")).to_contain_text("cancelled")


def test_fields_and_curves(page, server, finished):
    open_job(page, server, finished)
    page.select_option("#field", "state_max")
    page.select_option("#state", "P")
    expect(page.locator("#legend .ramp")).to_be_visible()
    page.mouse.move(*spot(page, 0.85, 0.25))
    expect(page.locator("#tooltip")).to_contain_text(re.compile(r"state_max of P: \d"))

    picture = "document.getElementById('picture').toDataURL()"
    page.check("#curves")
    expect(page.locator("#curve-legend")).to_contain_text("Hopf")
    expect(page.locator("#curve-legend")).to_contain_text("transcritical")
    with_curves = page.evaluate(picture)
    page.uncheck("#curves")
    expect(page.locator("#curve-legend")).to_be_hidden()
    assert page.evaluate(picture) != with_curves


def test_a_box_on_a_further_slice_is_copied_and_swept_finer(page, server):
    grid = rosenzweig_grid(10)
    grid["grid"] = {"initial.P": [0, 0.7], **grid["grid"]}
    open_job(page, server, server.wait(server.submit(grid, name="slices"))["id"])
    expect(page.locator("#legend li")).to_have_text(["equilibrium: N"])
    page.get_by_role("slider").fill("1")
    expect(page.locator("#legend")).to_contain_text("limit cycle")

    corners = []
    for share, act in ((0.35, page.mouse.down), (0.7, page.mouse.up)):
        page.mouse.move(*spot(page, share, share))
        corners.append(re.findall(r"= ([\d.]+)", page.locator("#tooltip b").inner_text())[1:])
        act()
    page.click("#copy")
    expect(page.locator("#box-note")).to_have_text("Copied.")
    copied = tomllib.loads(page.evaluate("navigator.clipboard.readText()"))
    assert copied["initial"] == {"N": 1, "P": 0.7}
    for name, low, high in zip("Kd", *corners, strict=True):
        expected = {"start": float(low), "stop": float(high), "num": 32}
        assert copied["grid"][name] == pytest.approx(expected, rel=1e-3)

    page.click("#sweep-box")
    expect(page.locator("#status")).to_contain_text(re.compile("1,024 cells.*done"))
    assert server.named("slices, finer")["grid"] == copied


def test_users_text_stays_text(page, server):
    name = "<img src=x><b>bold</b>"
    page.goto(server.url)
    page.select_option("#model", "rosenzweig")
    expect(page.locator("#about")).to_contain_text("<b>hungry</b>")
    failing = {"model": "rosenzweig", "solver": {"method": "<i>none</i>"}}
    page.goto(f"{server.url}/#{server.submit(failing, name=name)}")
    expect(page.locator("#title")).to_have_text(name)
    expect(page.locator("#jobs")).to_contain_text(name)
    expect(page.locator("#result-error")).to_contain_text("<i>none</i>")
    assert page.locator("main img, main i, #title b, #jobs img, #about b").count() == 0


def test_the_page_asks_for_the_token_and_shows_a_refusal(page, strict):
    page.goto(strict.url)
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")
    page.select_option("#model", "fear")
    page.click("#submit")
    expect(page.locator("#form-error")).to_contain_text("cells limit is 100")


def test_every_code_is_named_in_the_legend_and_under_the_pointer(page, server):
    every_code(server.root / "codes")
    open_job(page, server, server.named("codes")["id"])
    for field, codes in (("attractor", Label), ("reason", Reason)):
        names = [words(code) for code in codes if code >= 0]
        page.select_option("#field", field)
        expect(page.locator("#legend li")).to_have_text(["no value", *names])
    seen = {}
    for step in range(3 * CELLS):
        point = spot(page, step / (3 * CELLS), 0.4)
        page.mouse.move(*point)
        lines = page.locator("#tooltip:visible > *").all_inner_texts()
        if len(lines) == 4:
            assert lines[3] == f"reason: {lines[2].partition(':')[0]}"
            seen.setdefault(lines[3], set()).add(page.evaluate(PIXEL, point))
    for reason in Reason:
        assert reason < 0 or palette.reason_colour(reason) in seen[f"reason: {words(reason)}"]
