"""Every example, and every block of the manual that is fenced as sh, python or json. A bash block is not run."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.deployment import clean_environment
from cmo_engine import Limits
from cmo_engine.language.expanding.functions import FUNCTIONS
from service.settings import ServiceSettings
from tests.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").rglob("*.json"))


def blocks(page, kind):
    return re.findall(rf"^```{kind}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(kind):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, kind)], ids=lambda page: page.name)


def run(command, text, served, folder):
    (folder / "examples").symlink_to(ROOT / "examples")
    environment = clean_environment(url=served.url) | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    text = text.replace("localhost:8000", served.url.removeprefix("http://"))
    done = subprocess.run(
        [*command, text], cwd=folder, env=environment | {"no_proxy": "*"}, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(served, path):
    assert served.ended(served.submit(json.loads(path.read_text())))["outcome"] == "optimal"


@pages_with("json")
def test_requests(served, page):
    for text in blocks(page, "json"):
        assert served.ended(served.submit(json.loads(text)))["outcome"] == "optimal"


@pages_with("sh")
def test_commands(served, page, tmp_path, system_tool):
    system_tool("curl")
    script = "\n".join(blocks(page, "sh"))
    shown = run(["sh", "-ec"], script, served, tmp_path)
    assert re.findall(r'"status":(\d+)', shown) == ["422"] * script.count("1/2x")
    assert set(re.findall(r'"outcome": ?"(\w+)"', shown)) <= {"optimal"}
    assert shown


@pages_with("python")
def test_programs(served, page, tmp_path):
    assert run([sys.executable, "-c"], "\n".join(blocks(page, "python")), served, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_setting_and_function_is_documented():
    settings = [f"CMO_{name}" for name in ServiceSettings.model_fields if name != "limits"]
    settings += [f"CMO_MAX_{name}" for name in Limits.model_fields]
    assert [name for name in settings if f"`{name.upper()}`" not in (ROOT / "docs/operations.md").read_text()] == []
    words = set(re.findall(r"\w+", (ROOT / "docs/language.md").read_text()))
    assert {function.name for function in FUNCTIONS.values()} - {"//"} <= words
