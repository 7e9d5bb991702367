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


def test_the_reference_has_every_public_name_with_its_current_options():
    text = (ROOT / "docs" / "api.md").read_text("utf-8").replace('"', "'")
    for module in (jp, jp.core, jp.simulate):
        for name in set(module.__all__) - {"core", "simulate"}:
            listed = re.search(rf"`{name}(\(.*\))?`", text)
            assert listed, name
            for each in signature(getattr(module, name)).parameters.values() if listed[1] else ():
                assert str(each.replace(annotation=each.empty)) in listed[1], (name, each.name)
