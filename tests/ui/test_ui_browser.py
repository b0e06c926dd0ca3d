"""The page in a real Chromium, served by `qso ui`."""

import re
import shutil
import tomllib

import pytest
from helpers import lines, recorded, wait_for
from playwright.sync_api import expect, sync_playwright
from served import server

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE = 60_000  # ms
ALONE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
"""With these the browser reaches no other host."""
THRIFTY = ["--disable-gpu", "--disable-features=MediaRouter,WebUIOmniboxPopup,WebUIOmniboxAimPopup"]
"""The address bar's pop-ups alone would take two seconds to load."""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium")


@pytest.fixture
def page(root):
    """At its end no script has failed, and every request has gone to the server."""
    with server(root) as (_, address), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[*ALONE, *THRIFTY])
        page, errors, requests = browser.new_page(viewport={"width": 800, "height": 600}), [], []
        page.set_default_timeout(PATIENCE)
        expect.set_options(timeout=PATIENCE)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
        browser.close()
    assert errors == [] and [url for url in requests if not url.startswith((address, "data:"))] == []


def test_from_a_new_study_to_a_comparison(page, root):
    make_a_study(page)
    mend_a_mistake(page, root)
    run_stop_and_resume(page, root)
    see_the_answer(page)
    compare(page, root)
    choose_zoom_and_save(page)


def make_a_study(page):
    press(page, "New study")
    page.get_by_label("An empty study").check()
    page.get_by_role("textbox", name="Name").fill("bowl")
    press(page, "Create")
    field(page, "simulator.python").fill("bowl.py:simulate")
    field(page, "simulator.outputs").fill("height")
    field(page, "simulator.stochastic").select_option("true")
    press(page, "+ Add a variable")
    expect(field(page, "name of variables.x1")).to_be_focused()
    page.keyboard.type("depth")
    page.keyboard.press("Tab")
    field(page, "variables.depth.lower").fill("-5")
    field(page, "variables.depth.upper").fill("5")
    field(page, "solver.budget").fill("40")


def mend_a_mistake(page, root):
    (objective := field(page, "problem.minimize")).fill("hieght")
    expect(objective).to_have_accessible_description(re.compile("hieght.*height"))
    expect(objective.locator("xpath=following-sibling::p")).to_be_visible()
    press(page, "Run")
    expect(page.locator("#refusal")).to_contain_text("not started")
    objective.fill("height")
    expect(objective).to_have_accessible_description("")
    press(page, "Save")
    expect(page.locator("#summary")).to_have_text("Saved")
    assert tomllib.loads((root / "bowl.toml").read_text()) == {
        "simulator": {"python": "bowl.py:simulate", "outputs": ["height"], "stochastic": True},
        "variables": {"depth": {"start": 1.0, "lower": -5, "upper": 5}},
        "problem": {"minimize": "height"},
        "solver": {"budget": 40},
    }


def run_stop_and_resume(page, root):
    (root / "hold").touch()
    field(page, "Workers").fill("1")
    expect(page.locator("#command")).to_have_text("qso run bowl.toml --workers 1")
    press(page, "Run")
    wait_for(lambda: len(lines(root / "calls")) == 3)
    expect(page.locator("#progress")).to_contain_text("2 of 40")
    expect(page.locator("#state")).to_have_text("running")
    press(page, "Stop")
    expect(page.locator("#state")).to_have_text("stopped")
    (root / "hold").unlink()
    press(page, "Resume")
    expect(page.locator("#state")).to_have_text("finished")
    assert len(lines(root / "calls")) == recorded(root / "bowl.qso") + 1  # the one that was held up


def see_the_answer(page):
    expect(page.locator(".answer")).to_contain_text(re.compile(r"95% interval [\d.]+ to [\d.]+"))
    assert float(page.locator(".answer .value").inner_text()) == pytest.approx(2, abs=0.05)
    depth = page.get_by_role("row", name="depth").locator("strong")
    assert float(depth.inner_text()) == pytest.approx(3, abs=0.1)


def compare(page, root):
    page.get_by_role("link", name="qso", exact=True).click()
    expect(page.get_by_role("row", name="bowl.toml")).to_contain_text("finished")
    press(page, "New experiment")
    page.get_by_role("textbox", name="Name").fill("both")
    press(page, "Create")
    for key, entry in (("problems", "bowl.toml"), ("solvers", "auto"), ("solvers", "spsa")):
        page.get_by_label(f"Add to {key}").select_option(entry)
        expect(page.locator("summary strong", has_text=entry)).to_be_visible()
    page.locator("summary", has_text="bowl.toml").click()
    field(page, "problems[0].budget").fill("20")
    for key in ("macroreplications", "postreplications", "reference_postreplications"):
        field(page, key).fill("2")
    page.get_by_text("More settings").click()
    field(page, "bootstraps").fill("20")
    field(page, "Workers").fill("0")
    press(page, "Run")
    for solver in ("auto", "spsa"):
        expect(page.locator("#findings").get_by_role("cell", name=solver, exact=True)).to_be_visible()
    assert tomllib.loads((root / "both.toml").read_text())["problems"] == [
        {"study": "bowl.toml", "budget": 20}
    ]
    expect(page.locator("#state")).to_have_text("finished")


def choose_zoom_and_save(page):
    choice = page.locator("#choices button").last
    figure = page.locator(f'figure[data-plot="{choice.inner_text()}"]')
    expect(figure).to_have_count(0)
    choice.click()
    expect(image := figure.locator("img")).to_be_visible()
    image.scroll_into_view_if_needed()
    box = image.bounding_box()
    page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 0.3 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 0.6 * box["height"])
    page.mouse.up()
    expect(figure.get_by_role("button", name="Reset zoom")).to_be_visible()
    with page.expect_download() as download:
        figure.get_by_role("link", name="PNG").click()
    assert "panel" in download.value.url and download.value.path().read_bytes().startswith(b"\x89PNG")


def field(page, key):
    return page.get_by_label(key, exact=True)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()
