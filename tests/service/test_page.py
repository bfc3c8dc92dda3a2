"""The web page, in Chromium."""

import json
import re
import subprocess
from functools import partial

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.deployment import endless_search, stepping
from tests.paths import ROOT

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(system_tool):
    path = system_tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def page(browser):
    """Any script error, breach of the content policy, or call beyond loopback fails the test."""
    context, complaints = browser.new_context(viewport={"width": 1300, "height": 900}), []
    opened = context.new_page()
    opened.on("pageerror", lambda error: complaints.append(error.stack))
    opened.on("console", lambda note: "Content Security Policy" in note.text and complaints.append(note.text))
    context.route(
        lambda url: not url.startswith("http://127.0.0.1"),
        lambda route: (complaints.append(route.request.url), route.abort()),
    )
    yield opened
    context.close()
    assert complaints == []


def run(page, method, label):
    page.select_option("#method", method)
    page.click("#run")
    expect(page.locator("#runs li").last).to_contain_text(label)
    expect(page.locator("#cancel")).to_be_disabled()
    expect(page.locator("#status strong")).to_have_text("optimal")


def traces(page, plot):
    return page.evaluate("id => document.getElementById(id).data.map(trace => trace.type ?? 'line')", f"plot-{plot}")


def test_runs_overlay_with_poles_and_a_path(page, served):
    page.goto(served.url)
    page.select_option("#example", "two_variables")
    expect(page.locator("#sizes")).to_have_text("2 variables, 2 constraints.")
    for method, label in (("pi", "PI, kp"), ("fl", "FL, kp"), ("pdgd", "PDGD, ki")):
        run(page, method, label)
    assert traces(page, "objective") == traces(page, "poles") == ["line"] * 3
    assert traces(page, "path") == ["contour"] * 3 + ["line"] * 3
    page.get_by_role("button", name=re.compile("Remove the run FL")).click()
    assert len(traces(page, "objective")) == 2


def is_reading_of(request, response):
    objective = request["problem"].get("minimize")
    return "validate" in response.url and response.request.post_data_json["problem"].get("minimize") == objective


def test_every_example_is_read_and_typeset(page, served):
    page.goto(served.url)
    for name, request in served.http.get("/page/examples").json().items():
        with page.expect_response(partial(is_reading_of, request)) as caught:
            page.select_option("#example", name)
        assert caught.value.json() == served.http.post("/v1/validate", json=request).json()
        expect(page.locator("#sizes")).to_contain_text(f"{caught.value.json()['sizes']['variables']} variable")
        assert page.locator(".katex-error").count() == 0


def test_a_fault_is_marked_in_place(page, served):
    page.goto(served.url)
    page.fill("#constraints", "x + y = 1\n\nlimit: x + 1/2y <= 3")
    expect(page.locator("#constraints-faults mark")).to_have_text("y")
    expect(page.locator("#constraints-faults")).to_contain_text("Constraint 2: It is ambiguous")
    page.click("#run")
    expect(page.locator("#constraints")).to_be_focused()
    page.fill("#constraints", "floor: x >= k for k = 1..3")
    expect(page.locator("#sizes")).to_have_text("2 variables, 3 constraints.")
    expect(page.locator("#constraints-faults li")).to_have_count(0)


def test_a_jobs_link_shows_it_live_and_it_can_be_cancelled(page, served):
    id = served.submit(stepping())
    page.goto(served.url)
    page.click(f'#jobs a[href="#job={id}"]')
    expect(page.locator("#status")).to_contain_text("Step")
    expect(page.locator("#method")).to_have_value("pi")
    expect(page.locator("#plot-variables .scatterlayer .trace")).to_have_count(2)
    page.click("#cancel")
    expect(page.locator("#status")).to_contain_text("cancelled")
    assert served.job(id)["status"] == "cancelled"


def test_user_text_stays_text(page, served):
    name = '<img src=x onerror="throw 1"><a href="x">\\href{x}{y}'
    id = served.submit({"problem": {"minimize": "x**2", "constraints": [{"name": name, "expression": "x = 1"}]}})
    page.goto(f"{served.url}/#job={id}")
    for place in ("#answer", "#plot-multipliers .legendtext"):
        expect(page.locator(place)).to_contain_text(name)
    expect(page.locator("#typeset .katex")).to_be_visible()
    assert page.locator("main img, #output a:not(#jobs a), #typeset a, .katex-error").count() == 0


def test_by_keyboard_on_a_narrow_screen_with_a_key(page, deploy, system_tool):
    server = deploy(api_keys="open-sesame")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(server.url)
    expect(page.locator("#notice")).to_contain_text("API key")
    for keys in ("Tab", "Tab", *"open-sesame", *["Tab"] * 4, "Control+a", *"(x-3)^2+y^2"):
        page.keyboard.press(keys)
    expect(page.locator("#notice")).to_be_hidden()
    page.keyboard.press("Control+Enter")
    expect(page.locator("#status")).to_contain_text("Objective 2,")
    expect(page.locator("#plot-path .main-svg").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.get_by_role("button", name="Copy as curl").press("Enter")
    expect(page.locator("#command")).to_contain_text("curl")
    system_tool("curl")
    answer = subprocess.check_output(["sh", "-c", page.text_content("#command")], env={"CMO_API_KEY": "open-sesame"})
    assert json.loads(answer)["result"]["objective"] == pytest.approx(2)


def test_the_answer_comes_first_with_every_array_drawn(page, served):
    page.goto(served.url)
    page.select_option("#example", "optimal_control")
    run(page, "auto", "auto")
    expect(page.locator("#answer figcaption")).to_have_text(["angle", "torque"])
    assert page.evaluate("document.querySelector('#answer .plot').data[0].y.at(-1)") == pytest.approx(3.14159265)
    assert page.locator("#answer").bounding_box()["y"] < page.locator("#plots").bounding_box()["y"]
    expect(page.locator("#answer")).to_contain_text("upright")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert '"torque[59]"' in download.value.path().read_text()


def test_examples_keep_what_the_user_typed_and_a_refusal_clears_the_answer(page, served):
    page.goto(served.url)
    page.fill("#objective", "(x - 7)^2 + y^2")
    page.select_option("#example", "transport")
    run(page, "auto", "auto")
    expect(page.locator("#answer table").first).to_contain_text("Köln")
    page.select_option("#example", "")
    expect(page.locator("#objective")).to_have_value("(x - 7)^2 + y^2")
    expect(page.locator("#sizes")).to_have_text("2 variables, 1 constraint.")
    page.fill("#constraints", "x <= 10k")
    expect(page.locator("#slips")).to_contain_text("'k'")
    page.fill("#constraints", "x <= 10%")
    page.click("#run")
    expect(page.locator("#status strong")).to_have_text("refused")
    expect(page.locator("#answer")).to_be_empty()


def test_a_fit_from_the_form_and_a_file_on_a_narrow_screen(page, served):
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto(served.url)
    page.set_input_files("#file", ROOT / "examples/cooling.csv")
    page.fill("#constraints", "")
    page.fill("#objective", "sum((a + b*minutes - celsius)^2)")
    expect(page.locator("#variables [name=name]").first).to_have_value("a")
    page.locator("#variables [name=upper]").first.fill("70")
    page.select_option("#statistics", "least_squares")
    run(page, "auto", "auto")
    expect(page.locator("#answer tbody tr").first).to_have_text("a70± 070 to 70")
    heights = page.evaluate("[...document.querySelectorAll('#answer tr')].map(row => row.offsetHeight)")
    assert max(heights) < 35 and page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_search_shows_its_best_point_and_its_gap(page, served):
    page.goto(f"{served.url}/#job={served.submit(endless_search() | {'name': 'Split'})}")
    expect(page.locator("#status")).to_contain_text(re.compile(r"Best so far \d+, gap"))
    expect(page.locator("#jobs a").first).to_have_text("Split")
    page.click("#cancel")
    expect(page.locator("#status strong")).to_have_text("feasible")


def test_the_api_docs_work_offline(page, served):
    page.goto(f"{served.url}/docs")
    expect(page.locator('[data-path="/v1/batches"]')).to_be_visible()
