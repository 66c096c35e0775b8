"""The explorer as a user feels it: a large map's load and redraw, and the wait after a click.

    python benchmarks/explorer.py [--size 1024] [--clicks 20]

It starts a server on loopback, sweeps the fear map there and drives the page in headless Chromium,
without a GPU. Times are taken inside the page, from the event to the frame that shows its result.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

import httpx
import numpy as np
from playwright.sync_api import Page, sync_playwright

HELPERS = """
window.frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
window.until = async (ready) => { do await frame(); while (!ready()); return performance.now(); };
window.has = (selector) => document.querySelector(selector) !== null;
addEventListener("pointerup", () => (window.clicked = performance.now()), true);
"""
LOAD = "until(() => has('#legend li'))"
SWITCH = """async (field) => {
  const [select, old] = ["#field", "#legend li"].map((name) => document.querySelector(name));
  const start = performance.now();
  select.value = field;
  select.dispatchEvent(new Event("change"));
  return (await until(() => !old.isConnected)) - start;
}"""
FRAMES = """async (resize) => {
  const map = document.getElementById("map");
  const { left, top, width, height } = map.getBoundingClientRect();
  const times = [];
  for (let i = 0; i < 120; i++) {
    const start = performance.now();
    const share = 0.2 + i / 200;
    const at = { clientX: left + share * width, clientY: top + share * height };
    if (resize) map.style.marginRight = `${(i + 1) % 2}px`;
    else map.dispatchEvent(new PointerEvent("pointermove", at));
    await frame();
    times.push(performance.now() - start);
  }
  return times;
}"""
ANSWERED = """async () => {
  const series = await until(() => has("#cell[aria-busy=false]"));
  if (!has("#cell-error:empty")) throw new Error(document.getElementById("cell-error").textContent);
  return [series - clicked, (await until(() => has("#equilibria table"))) - clicked];
}"""


@contextmanager
def server() -> Iterator[str]:
    """The URL of a server on an empty root."""
    with tempfile.TemporaryDirectory() as root:
        command = [sys.executable, "-m", "sweeps", "serve", "--port", "0", "--root", root]
        environment = os.environ | {"SWEEPS_TOKEN": ""}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as child:
            try:
                yield next(url for line in child.stderr for url in re.findall(r"http://\S+", line))
            finally:
                child.terminate()


def sweep(url: str, size: int) -> str:
    """The id of a finished fear map."""
    axis = {"start": 0, "stop": 3, "num": size}
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        job = http.post("/api/jobs", json={"model": "fear", "grid": {"k": axis, "l": axis}}).json()
        while job["status"] in ("queued", "running"):
            time.sleep(0.5)
            job = http.get(f"/api/jobs/{job['id']}").json()
    if job["status"] != "done":
        raise SystemExit(json.dumps(job))
    return job["id"]


def report(what: str, milliseconds: list[float]) -> None:
    median, worst = statistics.median(milliseconds), max(milliseconds)
    print(f"{what:<44}{median:>10.0f}{worst:>10.0f}{len(milliseconds):>6}", flush=True)


def measure_map(page: Page, address: str) -> None:
    loads = []
    for _ in range(6):
        page.goto("about:blank")
        page.goto(address, wait_until="commit")
        loads.append(page.evaluate(LOAD))
    report("open the page, the server's first map", loads[:1])
    report("open the page, to the drawn map", loads[1:])
    fields = ["period", "reason", "state_mean", "lyapunov", "regime"]
    report("switch the field", [page.evaluate(SWITCH, field) for field in fields])
    report("a frame while hovering (17 is 60 Hz)", page.evaluate(FRAMES, False))
    report("a frame that redraws the whole map", page.evaluate(FRAMES, True))


def measure_clicks(page: Page, clicks: int) -> None:
    box = page.locator("#map").bounding_box()
    waits = []
    for across, down in np.random.default_rng(0).uniform(0.12, 0.88, (1 + clicks, 2)):
        page.mouse.click(box["x"] + across * box["width"], box["y"] + down * box["height"])
        waits.append(page.evaluate(ANSWERED))
    report("first click, with start-up and compilation", [waits[0][1]])
    report("warm click, to the trajectory", [series for series, _ in waits[1:]])
    report("warm click, to the equilibria as well", [both for _, both in waits[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--size", type=int, default=1024, help="cells along each axis")
    parser.add_argument("--clicks", type=int, default=20)
    options = parser.parse_args()
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        raise SystemExit("This benchmark needs chromium on PATH.")
    with server() as url, sync_playwright() as driver:
        job_id = sweep(url, options.size)
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.add_init_script(HELPERS)
        title = f"fear, {options.size} x {options.size}, in ms"
        print(f"{title:<44}{'median':>10}{'worst':>10}{'runs':>6}")
        measure_map(page, f"{url}/#{job_id}")
        measure_clicks(page, options.clicks)


if __name__ == "__main__":
    main()
