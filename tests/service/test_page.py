"""The web page, in Chromium."""

import json
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.deployment import endless_search, stepping
from tests.paths import ROOT

expect.set_options(timeout=30_000)
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 667}


@pytest.fixture(scope="module")
def context(system_tool):
    """One for all tests, so that the browser compiles the scripts once."""
    path = system_tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
        yield browser.new_context(viewport=LAPTOP)


@pytest.fixture
def page(context):
    """Any script error, breach of the content policy, or call beyond loopback fails the test."""
    opened, complaints = context.new_page(), []
    opened.on("pageerror", lambda error: complaints.append(error.stack))
    opened.on("console", lambda note: "Content Security Policy" in note.text and complaints.append(note.text))
    opened.on("request", lambda call: "http://127.0.0.1" in call.url[:21] or complaints.append(call.url))
    opened.add_init_script("if (!sessionStorage.hasBegun) localStorage.clear(); sessionStorage.hasBegun = true")
    yield opened
    opened.close()
    assert complaints == []


def start(page, served, example=None):
    page.goto(served.url)
    expect(page.locator("#sizes")).to_have_text("2 variables, 1 constraint.")
    if example:
        page.select_option("#example", example)


def run(page, outcome="optimal"):
    with page.expect_response(re.compile(r"/view$")):
        page.click("#run")
    expect(page.locator("#status:not(.stale) strong")).to_have_text(outcome)


def rows(page, name):
    expect(found := page.get_by_role("group", name=name, exact=True).first).to_be_visible()
    return found.locator("tr").evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.innerText))")


def traces(page, caption):
    expect(plot := page.get_by_role("img", name=f"Plot of {caption}", exact=True)).to_be_visible()
    expect(plot.locator(".main-svg").first).to_be_attached()
    return plot.evaluate("plot => JSON.parse(JSON.stringify(plot.data))")


def paste(field, text):
    field.focus()
    field.evaluate(
        """(field, text) => {
          const clipboardData = new DataTransfer();
          clipboardData.setData("text/plain", text);
          field.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true, cancelable: true }));
        }""",
        text,
    )


def typed(page, text):
    for key in text:
        page.keyboard.press("Tab" if key == "\t" else key)


def drop(page, path):
    page.evaluate(
        """([name, bytes]) => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
          document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
        }""",
        [path.name, list(path.read_bytes())],
    )


def field(page, label):
    return page.get_by_label(label, exact=True)


def request_of(page):
    return page.evaluate("async () => JSON.stringify((await import('./page/static/write/form.js')).readRequest())")


def problem_of(page):
    return json.loads(request_of(page))["problem"]


# Writing.


def test_every_example_is_grouped_typeset_and_read_as_its_file_is(page, served):
    start(page, served)
    for name, request in served.http.get("/page/examples").json().items():
        group = page.locator(f'#example option[value="{name}"]').evaluate("option => option.parentElement.label")
        assert (group == "The paper's experiments") == name.startswith("paper/")
        page.select_option("#example", name)
        expected = served.http.post("/v1/validate", json=request).json()
        assert served.http.post("/v1/validate", content=request_of(page)).json() == expected
        assert problem_of(page).get("parameters") == request["problem"].get("parameters")
        expect(page.locator("#sizes")).to_contain_text(f"{expected['sizes']['variables']:,} variable")
        assert page.locator(".katex-error").count() == 0


@pytest.mark.parametrize("size", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_run_and_the_headline_are_always_in_view(page, served, size):
    page.set_viewport_size(size)
    start(page, served, "curve_fit")
    run(page)
    expect(page.locator("#answer table").first).to_be_in_viewport()
    for place in ("#curl", "#convergence figure >> nth=-1", "#objective"):
        page.locator(place).scroll_into_view_if_needed()
        for always in ("#run", "#status"):
            expect(page.locator(always)).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]


def test_a_box_grows_and_a_fault_is_marked_in_place(page, served):
    start(page, served)
    page.fill("#constraints", "x + y = 1\n" + "\n" * 8 + "limit: x + 1/2y <= 3")
    assert page.locator("#constraints").evaluate("box => box.scrollHeight <= box.clientHeight + 1")
    expect(page.locator("#constraints-faults mark")).to_have_text("y")
    expect(page.locator("#constraints-faults")).to_contain_text("Constraint 2: It is ambiguous")
    page.click("#run")
    expect(page.locator("#status strong")).to_have_text("refused")
    expect(page.locator("#constraints")).to_be_focused()
    page.fill("#constraints", "floor: x >= k for k = 1..3")
    expect(page.locator("#sizes")).to_have_text("2 variables, 3 constraints.")
    expect(page.locator("#constraints-faults li, #status .refused")).to_have_count(0)
    field(page, "lower of y").fill("1")
    page.fill("#objective", "x^2 + y^2 + z^2")
    page.get_by_role("button", name="Add z as a variable").click()
    expect(page.locator("#sizes")).to_have_text("3 variables, 3 constraints.")


def test_a_draft_outlives_a_reload_and_a_look_at_an_example(page, served):
    start(page, served)
    page.fill("#objective", "(x - 7)^2 + y^2")
    run(page)
    page.fill("#constraints", "x + <= half typed")
    page.select_option("#example", "transport")
    field(page, "cost, Bern, Lyon").fill("9")
    page.reload()
    expect(field(page, "cost, Bern, Lyon")).to_have_value("9")
    page.click("#reset")
    expect(field(page, "cost, Bern, Lyon")).to_have_value("3.1")
    page.select_option("#example", "")
    expect(page.locator("#constraints")).to_have_value("x + <= half typed")
    expect(page.locator("#status.stale")).to_contain_text("18")


def test_tables_follow_their_sets(page, served):
    start(page, served, "transport")
    field(page, "label 1 of plants").first.fill("Lille")
    page.get_by_role("button", name="+ row, in supply").click()
    typed(page, "Turin\t40")
    page.get_by_role("button", name="Remove row Graz of cost").click()
    paste(field(page, "cost, Bern, Turin"), "1,5\t2\t1.003,5\r\n")
    field(page, "labels of markets").fill("Pisa, Bern")
    field(page, "labels of markets").blur()
    problem = problem_of(page)
    assert problem["sets"] == {"plants": ["Lille", "Turin"], "markets": ["Pisa", "Bern"]}
    assert problem["parameters"] == {
        "cost": {"Lille": {"Bern": 3.1, "Pisa": 6.2}, "Turin": {"Bern": 1.5, "Pisa": 1003.5}},
        "supply": {"Lille": 60, "Turin": 40},
        "demand": {"Bern": 30, "Pisa": 25},
    }


@pytest.mark.parametrize(
    ("kind", "text", "sets", "parameters"),
    [
        (
            "Table",
            "t (s)\tmass\n1\t2.5\n2\t\n3\t1,200.5\n4\t5\n",
            None,
            {"t": [1, 2, 3, 4], "mass": [2.5, None, 1200.5, 5]},
        ),
        ("Table", "food\tprice\nrice\t2\nfish\t9", {"food": ["rice", "fish"]}, {"price": {"rice": 2, "fish": 9}}),
        ("Matrix", "\tA\tB\nP\t1\t2", {"items": ["P"], "columns": ["A", "B"]}, {"m": {"P": {"A": 1, "B": 2}}}),
        ("Matrix", "1\t2\n3\t4", None, {"m": [[1, 2], [3, 4]]}),
        ("Number", "1,250\n2,375", None, {"m": ["1,250", "2,375"]}),
    ],
)
def test_a_paste_from_a_spreadsheet(page, served, kind, text, sets, parameters):
    start(page, served)
    page.get_by_role("button", name=kind, exact=True).click()
    typed(page, {"Table": "", "Matrix": "m", "Number": "m\t"}[kind])
    paste(page.locator(":focus"), text)
    assert (problem_of(page).get("sets"), problem_of(page)["parameters"]) == (sets, parameters)


def test_from_a_dropped_workbook_to_the_saved_one(page, served):
    start(page, served)
    drop(page, ROOT / "examples/transport.xlsx")
    expect(page.locator("#files")).to_contain_text("uses none")
    page.fill("#objective", "sum(cost*ship)")
    page.fill("#constraints", "sum(ship, axis=markets) <= supply\nsum(ship, axis=plants) >= demand")
    expect(page.locator("#constraints-faults li").first).to_be_visible()
    page.reload()
    page.click("#add-variable")
    for key, text in {"name": "ship", "shape": "plants, markets", "lower": "0"}.items():
        page.fill(f"#variables [name={key}]", text)
    expect(page.locator("#file-tables")).to_contain_text("cost[plants, markets]")
    assert list(problem_of(page)["sets"]) == ["plants", "markets"]
    field(page, "cost, Bern, Lyon").fill("2.1")
    run(page)
    expect(page.locator("#status b")).to_have_text("593")
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as workbook").click()
    with download.value.path().open("rb") as file:
        assert ("Lyon", "Bern", 30) in [row[:3] for row in openpyxl.load_workbook(file)["ship"].values]


def test_a_table_that_is_pasted_on_the_first_page_leads_to_a_plan(page, served):
    start(page, served)
    paste(page.locator("body"), "Food\tPrice\tEnergy\tWaste\nrice\t$0.30\t1,260\t5%\nfish\t$2.00\t900\t20%")
    assert problem_of(page)["parameters"]["Waste"] == {"rice": 0.05, "fish": 0.2}
    page.fill("#objective", "sum(Price*buy)")
    page.fill("#constraints", "sum(Energy*buy) >= 2520")
    page.get_by_role("button", name="Give it one for each of Food").click()
    field(page, "lower of buy").fill("0")
    run(page)
    assert rows(page, "buy")[1:] == [["rice", "2"], ["fish", "0"]]
    assert rows(page, "Held by a bound")[1:] == [["buy[fish]", "0", "+1.786"]]


def test_a_rate_is_fitted_to_a_file_by_following_the_advice(page, served, tmp_path):
    (file := tmp_path / "decay.csv").write_text("t,y\n1,6.07\n2,3.68\n4,1.35\n")
    start(page, served)
    page.set_input_files("#file", file)
    expect(page.locator("#files")).to_be_visible()
    page.fill("#constraints", "c' = -k*c\nc(0) = 10")
    page.get_by_role("button", name="Make c a function of t").first.click()
    page.get_by_role("button", name="Add k as a variable").click()
    page.fill("#objective", "sum((c(t) - y)^2)")
    expect(page.locator("#file-notes")).to_contain_text("that is the domain's name")
    page.fill("#domain-name", "time")
    field(page, "name of c(t)").fill("c(time)")
    run(page)
    assert float(rows(page, "Variable")[1][1]) == pytest.approx(0.5, abs=1e-3)


# Reading.


def test_a_plan_reads_as_tables_until_its_text_changes(page, served):
    start(page, served, "transport")
    run(page)
    expect(page.locator("#status")).to_have_text("optimal Proved the best anywhere Objective 623")
    assert rows(page, "ship")[:2] == [["ship", "Bern", "Köln", "Pisa"], ["Lyon", "30", "30", "0"]]
    assert rows(page, "Constraints")[1:4] == [
        ["made [Lyon]", "60 of 60", "", "-1.6"],
        ["made [Graz]", "40 of 50", "", "nothing"],
        ["sold [Bern]", "30 of at least 30", "", "+4.7"],
    ]
    expect(page.locator("#read h2")).to_contain_text(["Decisions", "Constraints", "How it converged"])
    field(page, "supply, Lyon").fill("61")
    expect(page.locator("#status")).to_contain_text("Earlier text")
    expect(page.locator("#stale")).to_be_visible()
    field(page, "supply, Lyon").fill("60")
    expect(page.locator("#stale")).to_be_hidden()


def test_each_kind_of_constraint_says_what_it_uses(page, served):
    constraints = ["100 >= x + y", "1 <= x - y <= 2", "y + 2 = z", "(x <= 3) | (x >= 9)"]
    page.goto(f"{served.url}/#job={served.submit({'problem': {'maximize': '3x + y', 'constraints': constraints}})}")
    assert [(row[0], row[1], row[3]) for row in rows(page, "Constraints")[1:]] == [
        ("100 >= x + y", "100 of 100", "+2"),
        ("1 <= x - y <= 2", "2 within 1 to 2", "+1"),
        ("y + 2 = z", "51 of exactly 51", "nothing"),
        ("(x <= 3) | (x >= 9)", "holds", ""),
    ]


def test_fits_states_and_runners_up_are_drawn(page, served):
    start(page, served, "curve_fit")
    run(page)
    data, curve = traces(page, "celsius against minutes")
    assert (data["y"][0], len(curve["x"]) > 100) == (88.9, True)
    assert curve["y"][0] == pytest.approx(88.7, abs=0.05)
    assert rows(page, "Variable")[1] == ["room", "21.3581", "± 0.277", "20.73 to 21.99"]
    colours = [each["line"]["color"] for each in traces(page, "Variables")]
    assert len(set(colours)) == 3
    figure = page.locator("#convergence figure").last
    plot, legend = (figure.locator(part).bounding_box() for part in (".plot", ".legend"))
    assert legend["y"] >= plot["y"] + plot["height"]
    page.get_by_role("button", name=re.compile(r"\+ column")).click()
    typed(page, "error")
    paste(page.locator("[data-key='0:0:2']"), "1\n2\n" * 6)
    page.fill("#objective", "sum(((temperature(minutes) - celsius)/error)^2)")
    run(page)
    assert len(traces(page, "celsius against minutes")[1]["x"]) > 100
    page.select_option("#example", "epidemic")
    run(page)
    state, readings = traces(page, "I(t)")
    assert (state["x"][-1], readings["y"][0]) == (12, pytest.approx(6))
    page.select_option("#example", "many_minima")
    run(page)
    assert rows(page, "Runners-up")[1][:3] == ["Objective", "-1.041261", "-1.023289"]


def test_a_local_answer_offers_a_search_and_a_clash_is_spelt_out(page, served):
    start(page, served, "many_minima")
    page.select_option("#search", "")
    page.fill("#solutions", "")
    run(page)
    expect(page.locator("#status")).to_contain_text("not proved")
    page.get_by_role("button", name="Search everywhere").click()
    expect(page.locator("#status:not(.stale)")).to_contain_text("Proved the best anywhere")
    page.fill("#constraints", "far: x >= 5")
    run(page, "infeasible")
    expect(page.locator(".clash li")).to_have_text(["far: x >= 5", "the upper bound of x"])


def test_a_recent_job_says_what_it_solves_and_opens_live(page, served):
    id = served.submit(stepping() | {"name": "Slow"})
    start(page, served)
    page.click("#tab-recent")
    assert rows(page, "Recent jobs")[1][0] == f"Slow: minimize {stepping()['problem']['minimize']}"
    assert rows(page, "Recent jobs")[1][1].startswith("PI")
    page.click(f'#jobs a[href="#job={id}"]')
    expect(page.locator("#status")).to_contain_text("Step")
    expect(page.locator("#method")).to_have_value("pi")
    assert len(traces(page, "Variables")) == 2
    page.click("#cancel")
    expect(page.locator("#answer")).to_contain_text("cancelled")
    assert served.job(id)["status"] == "cancelled"


def test_a_search_shows_its_best_point_and_its_bound(page, served):
    page.goto(f"{served.url}/#job={served.submit(endless_search())}")
    expect(page.locator("#status")).to_contain_text(re.compile(r"Best so far, bound \S+, gap"))
    assert [each["name"] for each in traces(page, "The bound closing in")] == ["best so far", "bound"]
    page.click("#cancel")
    expect(page.locator("#status strong")).to_have_text("feasible")


def test_user_text_stays_text(page, served):
    name = '<img src=x onerror="throw 1"><a href="x">\\href{x}{y}'
    id = served.submit({"problem": {"minimize": "x**2", "constraints": [{"name": name, "expression": "x = 1"}]}})
    page.goto(f"{served.url}/#job={id}")
    for place in ("#answer", "#convergence .legend >> nth=-1"):
        expect(page.locator(place)).to_contain_text(name)
    expect(page.locator("#typeset .katex")).to_be_visible()
    assert page.locator("main img, main a, .katex-error").count() == 0


# Studying the laws.


def compared(page, count):
    expect(page.locator("#runs tbody tr")).to_have_count(count)
    expect(page.locator("#runs")).not_to_contain_text("running")
    expect(page.locator("#plot-path")).to_be_visible()


def test_one_click_compares_the_laws_and_nothing_loses_them(page, served):
    def poles():
        return {each["name"].partition(",")[0]: each["x"] for each in traces(page, "Poles at the answer")}

    def time_axis():
        return page.locator("#plot-objective .plot").evaluate("plot => plot.layout.xaxis.range")

    start(page, served, "two_variables")
    page.click("#tab-study")
    compared(page, 3)
    expect(page.locator(".law .katex")).to_have_count(3)
    paths = [each for each in traces(page, "Paths") if each.get("type") != "contour"]
    assert len({each["line"]["color"] for each in paths}) == 3
    before, axis = poles(), time_axis()
    page.get_by_role("button", name=re.compile("Keep the run PDGD")).click()
    field(page, "kp of FL").press("End")
    expect(page.locator("#runs")).to_contain_text(f"FL, kp {page.input_value('#fl-kp')}")
    assert min(poles()["FL"]) == pytest.approx(-float(page.input_value("#fl-kp")), rel=1e-3)
    assert (poles()["PI"], time_axis()) == (before["PI"], axis)
    for law, gain in (("pi", "-1"), ("pdgd", "0.1")):
        page.fill(f"#{law}-ki", gain)
        page.press(f"#{law}-ki", "Enter")
    expect(page.locator("#pi-faults")).to_contain_text("never negative")
    compared(page, 4)
    run(page)
    page.fill("#objective", "x +")
    page.click("#run")
    page.click("#tab-study")
    compared(page, 4)
    expect(page.locator("#stale-runs")).to_be_visible()
    assert time_axis() == axis
    page.reload()
    page.click("#tab-study")
    compared(page, 4)
    assert (time_axis(), page.input_value("#pdgd-ki")) == (axis, "0.1")


def test_the_table_has_the_settling_time_and_the_rate_of_theory(page, served):
    start(page, served)
    page.click("#tab-study")
    compared(page, 3)
    page.fill("#fl-kp", "0.5")
    page.press("#fl-kp", "Enter")
    expect(page.locator("#runs")).to_contain_text("FL, kp 0.5")
    compared(page, 3)
    [(_, outcome, steps, settling, rate, _)] = [row for row in rows(page, "Runs") if row[0].startswith("FL")]
    assert (outcome, rate, int(steps) > 5) == ("optimal", "0.5", True)
    assert float(settling) == pytest.approx(3.912 / 0.5, rel=0.02)  # exp(−kp·t) = 2%


# For everyone.


@pytest.mark.parametrize(("size", "theme"), [(LAPTOP, "light"), (PHONE, "dark")])
def test_axe_finds_nothing(page, served, system_tool, size, theme):
    def findings():
        found = page.evaluate("axe.run({resultTypes: ['violations']})")["violations"]
        return [(each["id"], [node["html"] for node in each["nodes"]]) for each in found]

    system_tool("npm")
    page.set_viewport_size(size)
    page.emulate_media(color_scheme=theme)
    start(page, served, "production_plan")
    page.evaluate((Path(sys.prefix) / "node_modules/axe-core/axe.min.js").read_text())
    assert (page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)") == (
        theme == "light"
    )
    run(page)
    assert findings() == []
    page.fill("#constraints", "make <= 10%")
    expect(page.locator("#constraints-faults li")).to_be_visible()
    assert findings() == []
    page.select_option("#example", "two_variables")
    page.click("#tab-study")
    compared(page, 3)
    assert findings() == []
    page.click("#tab-recent")
    rows(page, "Recent jobs")
    assert findings() == []


def test_by_keyboard_alone_with_a_key(page, deploy, system_tool):
    def tab_to(selector):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab never reaches {selector}.")

    page.goto(deploy(api_keys="open-sesame").url)
    expect(page.locator("#notice")).to_contain_text("API key")
    tab_to("#key")
    page.keyboard.type("open-sesame")
    tab_to("#theme")
    page.keyboard.press("Enter")
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    tab_to("#objective")
    page.keyboard.press("Control+a")
    page.keyboard.type("(x-3)^2+y^2")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#status b")).to_have_text("2")
    expect(page.locator("#notice")).to_be_hidden()
    tab_to("#curl")
    page.keyboard.press("Enter")
    expect(page.locator("#command")).to_contain_text("curl")
    tab_to("#tab-read")
    page.keyboard.press("ArrowRight")
    compared(page, 3)
    tab_to("#pi-kp-slider")
    system_tool("curl")
    answer = subprocess.check_output(["sh", "-c", page.text_content("#command")], env={"CMO_API_KEY": "open-sesame"})
    assert json.loads(answer)["result"]["objective"] == pytest.approx(2)


def test_the_api_docs_work_offline(page, served):
    page.goto(f"{served.url}/docs")
    expect(page.locator('[data-path="/v1/batches"]')).to_be_visible()
