"""The manual's examples run, and what it lists is what the code has."""

import re
import shutil

import pytest
from harness import ROOT
from studies import write

import rarecore as rc
from flows.listing import manual_page
from pipelines.study.planner import plan_study
from storage.schema import RUNS, SUMMARY, TABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": __name__}
    for code in blocks(page, "python"):
        exec(code, scope)
        assert "result" not in scope or not scope["result"].warnings
    for text in blocks(page, "toml"):
        assert plan_study(write(tmp_path / "study.toml", text)).runs
    for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("study", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_example_studies_are_valid(study):
    assert plan_study(study).runs


def test_the_options_page_is_current():
    assert (ROOT / "docs/options.md").read_text() == manual_page(), "Run `make options`."


def test_every_warning_and_stored_variable_is_explained():
    methods, store = ((ROOT / "docs" / name).read_text() for name in ("methods.md", "store.md"))
    for caution in rc.Caution:
        assert f"| `{caution.name.lower()}` | {caution.bit} |" in methods
    for name in [*RUNS, *SUMMARY, *TABLES, *(name for table in TABLES.values() for name in table)]:
        assert f"`{name}`" in store
