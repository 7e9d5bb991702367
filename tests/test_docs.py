"""Run the Python examples of each page, in order."""

import re
from inspect import signature
from pathlib import Path

import pytest

import jaxpanel as jp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_examples_run_and_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), scope)
        assert "fit" not in scope or scope["fit"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
@pytest.mark.slow
def test_every_call_in_the_table_from_stata_and_r_runs_on_real_data(shared_data):
    text = (ROOT / "docs" / "choosing.md").read_text("utf-8").split("\n## ")[1]
    panel = jp.Panel(shared_data("abdata"), "id", "year")
    scope = {"jp": jp, "panel": panel}
    scope["firms"] = jp.Panel(shared_data("ew2000_investment"), "firm", "year")
    calls, latest = 0, ""
    for cell in re.findall(r"([^|]*)\|$", text, re.MULTILINE):
        for code in re.findall("`(.*?)`", cell):
            if cell.startswith(" The same with"):
                code = f"{latest[:-1]}, {code})"
            elif not re.match(r"(jp|fit|panel)\.", code):
                continue
            elif code.endswith(")") and code.startswith("jp."):
                latest = code
            result = eval(code, scope)
            assert result is not None, code
            if isinstance(result, jp.Fit) and code.startswith("jp."):
                assert result.converged, code
                scope["fit"], calls = result, calls + 1
    assert calls >= 10


def test_the_reference_has_every_public_name_with_its_current_options():
    text = (ROOT / "docs" / "api.md").read_text("utf-8").replace('"', "'")
    for module in (jp, jp.core, jp.simulate, jp.structures):
        for name in set(module.__all__) - {"core", "simulate", "structures"}:
            listed = re.search(rf"`{name}(\(.*\))?`", text)
            assert listed, name
            for each in signature(getattr(module, name)).parameters.values() if listed[1] else ():
                assert str(each.replace(annotation=each.empty)) in listed[1], (name, each.name)
