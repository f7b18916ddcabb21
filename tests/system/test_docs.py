"""The manual's examples run and print what it shows, and what it lists is what the code has."""

import importlib
import re

import numpy as np
import pytest
from harness import ROOT
from manual import IMAGES, PAGES, draw_pictures, run_page

import rarecore as rc
from flows.listing import manual_page
from pipelines.study.planner import plan_study
from storage.schema import RUNS, SUMMARY, TABLES

DOCS = ROOT / "docs"
NUMBER = re.compile(r"\d+\.?\d*(?:e[+-]?\d+)?")
SCREENSHOTS = {"prefect-run.png", "report.png"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


@each_page
def test_examples_run_and_print_and_plot_what_the_page_shows(page, tmp_path):
    shown, printed = page.read_text(), run_page(page, tmp_path)
    words = [NUMBER.sub("0", re.sub("─+", "─", text)).split() for text in (printed, shown)]
    assert words[0] == words[1], "Run `make outputs`."
    # Another processor rounds differently, which can send a seeded run another way.
    numbers = [np.array(NUMBER.findall(text), float) for text in (printed, shown)]
    np.testing.assert_allclose(*numbers, rtol=0.5, err_msg="Run `make outputs`.")

    pictures = {path.name for path, _ in links(page) if path.parent == IMAGES} - SCREENSHOTS
    if not all((tmp_path / name).exists() for name in pictures):
        draw_pictures(tmp_path)
    assert all((tmp_path / name).exists() for name in pictures)


@each_page
def test_links_lead_to_files_and_headings(page):
    for path, anchor in links(page):
        assert path.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose(path)), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, (path, anchor)


def test_the_first_page_lists_every_other():
    assert {path for path, _ in links(DOCS / "index.md")} | {DOCS / "index.md"} == set(PAGES)


@pytest.mark.parametrize("study", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_example_studies_are_valid_and_listed(study):
    assert plan_study(study).runs
    lists = (DOCS / "reference/examples.md", DOCS / "evidence/papers.md")
    assert study in [path for page in lists for path, _ in links(page)]


def test_the_options_page_is_current():
    assert (DOCS / "reference/options.md").read_text() == manual_page(), "Run `make options`."


@pytest.mark.parametrize("package", ["rarecore", "pipelines", "storage", "flows"])
def test_every_public_name_is_in_the_reference(package):
    listed = re.findall(rf"`{package}\.(\w+)`", (DOCS / "reference/api.md").read_text())
    assert set(listed) == set(importlib.import_module(package).__all__)


def test_every_warning_and_stored_variable_is_explained():
    warnings, advice, store = (
        (DOCS / f"{name}.md").read_text()
        for name in ("reference/warnings", "how-to/act-on-a-warning", "reference/store")
    )
    for caution in rc.Caution:
        assert f"| `{caution.name.lower()}` | {caution.bit} |" in warnings
        assert f"`{caution.name.lower()}`" in advice
    for name in [*RUNS, *SUMMARY, *TABLES, *(name for table in TABLES.values() for name in table)]:
        assert f"`{name}`" in store
