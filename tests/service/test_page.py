"""The explorer, driven in headless Chromium."""

import re
import shutil
import tomllib
import zipfile

import pytest

import sweeps
from sweeps.labels import Label, Reason
from sweeps.plots.bifurcations.curves import KIND_STYLES
from sweeps.plots.colours import palette
from tests.plots.codes import CELLS, every_code, words
from tests.service.harness import PREY_ODE, TOKEN, rosenzweig_grid, rosenzweig_regime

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


@pytest.mark.slow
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


def test_curves_of_cycles_and_special_points_are_named(page, server, finished):
    def curve(kind, d, stable, special=()):
        points = {"K": [0.5, 2, 3.5], "d": [d, 0.6, d]}
        return {"kind": kind, "points": points, "stable": stable, "special": special}

    cusp = [{"kind": "cusp", "at": {"K": 2, "d": 0.6}}]
    curves = [
        curve("fold", 0.4, [True, False, False], cusp),
        curve("cycle_branch", 0.9, [True] * 3, cusp),
        curve("hopf", 0.5, [False] * 3),
    ]
    kinds = {key: kind._asdict() for key, kind in KIND_STYLES.items()}
    answer = {"found": curves, "notes": [], "kinds": kinds}
    page.route("**/curves?*", lambda route: route.fulfill(json=answer))
    open_job(page, server, finished)
    page.check("#curves")
    expect(page.locator("#curve-legend li")).to_have_text(
        ["fold", "branch point of cycles", "○ CP: cusp", "faint: already unstable"]
    )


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


def drop(page, name, text):
    expect(page.locator(".axis").first).to_be_visible()
    files = page.evaluate_handle(
        "([text, name]) => { const d = new DataTransfer(); d.items.add(new File([text], name)); "
        "return d; }",
        [text, name],
    )
    page.dispatch_event("main", "drop", {"dataTransfer": files})


def sweep(page, *axes):
    """Give each axis its name, start, stop and num, and wait for the map."""
    for row, (name, *numbers) in zip(page.locator(".axis").all(), axes, strict=True):
        row.locator("[name=axis]").select_option(name)
        for part, number in zip(("start", "stop", "num"), numbers, strict=True):
            row.locator(f"[name={part}]").fill(str(number))
    page.click("#submit")
    expect(page.locator("#status")).to_contain_text("done")


def test_from_a_dropped_file_to_a_map(page, server):
    page.goto(server.url)
    drop(page, "prey.ode", PREY_ODE.replace("eaten=", "eaten=("))
    expect(page.locator("#file-error")).to_contain_text("prey.ode, line 4")
    drop(page, "prey.ode", PREY_ODE + "hello there")
    expect(page.locator("#warnings")).to_contain_text("1 warning")
    expect(page.locator(".axis option:checked")).to_have_text(["K (capacity)", "δ"])
    sweep(page, ("delta", 0.3, 1, 5), ("K", 0.2, 4, 6))
    expect(page.locator("#legend li")).to_have_count(3)
    page.mouse.move(*spot(page, 0.2, 0.75))
    expect(page.locator("#tooltip")).to_contain_text(re.compile("δ = 0.3, K = .*limit cycle"))
    result = sweeps.load(server.root / "jobs" / server.named("prey: delta × K")["id"])
    expected = rosenzweig_regime(result["K"].values, result["delta"].values[:, None])
    assert result["regime"].values.tolist() == expected.tolist()


def test_the_page_opens_on_fear_and_an_example_is_one_click_away(page, server):
    page.goto(server.url)
    expect(page.locator("#model")).to_have_value("fear")
    expect(page.locator(".axis option:checked")).to_have_text([re.compile(r"[kl] \(.*fear")] * 2)
    stalled = server.submit({"model": "stall"})  # so that the example stays in the queue
    for place in ("cards", "buttons"):
        page.locator(f"#example-{place}").get_by_text("refuge", exact=True).click()
        expect(page.locator("#title")).to_have_text("refuge")
    expect(page.locator("#model")).to_have_value("refuge")
    (job,) = (job for job in server.jobs() if job["name"] == "refuge")
    assert job["grid"]["grid"]["s"]["scale"] == "log"
    for job_id in (job["id"], stalled):
        server.cancel(job_id)


def test_ten_thousand_parameters_do_not_drown_the_form(page, server):
    page.goto(server.url)
    page.select_option("#model", "community")
    page.locator("[name=axis]").first.fill("A[7, 3]")
    page.get_by_text("Parameters and initial values").click()
    page.fill("#filter", "growth")
    page.fill("#fixed input", "2")
    page.fill("#filter", "")
    assert page.locator("#form *").count() < 500
    page.route("**/api/jobs?*", lambda route: route.abort())
    with page.expect_request("**/api/jobs?*") as sent:
        page.click("#submit")
    grid = sent.value.post_data_json
    assert (list(grid["grid"]), grid["params"]) == (["A[7,3]", "A[0,1]"], {"r": 2})


@pytest.mark.slow
def test_a_map_shows_its_cascade_and_has_no_survivors(page, server):
    page.goto(server.url)
    drop(page, "henon.ode", "par a=1,b=.3\nx(t+1)=1-a*x^2+y\ny(t+1)=b*x")
    expect(page.locator("#model option:checked")).to_have_text("henon.ode")
    sweep(page, ("a", 0.2, 1.4, 13), ("b", 0.29, 0.3, 2))
    expect(page.locator("#legend")).to_contain_text("limit cycle, period 4")
    expect(page.locator("#legend")).not_to_contain_text(":")
    assert page.evaluate(PIXEL, spot(page, 0.4, 0.5)) == palette.PEAK_COLOURS[2]
    page.mouse.click(*spot(page, 0.4, 0.5))
    expect(page.locator("#series")).to_contain_text("iterate")
    expect(page.locator("#equilibria")).to_contain_text("largest μ")


@pytest.mark.slow
def test_angles_tallies_and_events(page, server):
    text = "par w=1,k=1\nth'=w-k*sin(th)\nsum1'=1\nv'=0\nglobal 1 t-1 {v=1}\n@ fold=th"
    page.goto(server.url)
    drop(page, "rotor.ode", text)
    expect(page.locator("#model option:checked")).to_have_text("rotor.ode")
    sweep(page, ("w", 5, 10, 2), ("k", 3, 6, 2))
    page.select_option("#field", "winding")
    page.mouse.move(*spot(page, 0.25, 0.3))
    expect(page.locator("#tooltip")).to_contain_text("winding of th: 0.6366")  # 4 / (2 pi)
    page.select_option("#field", "state_max")
    page.select_option("#state", "sum1")
    page.mouse.move(*spot(page, 0.26, 0.3))
    expect(page.locator("#tooltip")).to_contain_text("∞")
    page.mouse.click(*spot(page, 0.25, 0.3))
    expect(page.locator("#series path")).to_have_count(3)
