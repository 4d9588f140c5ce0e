import re
from functools import cache

import pytest
from markdown_it import MarkdownIt

from tests.support import ROOT
from tools import reference

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FOLDERS = ("benchmarks", "bmsd", "config", "docker", "drivers", "systemd", "tests", "tools")
SUFFIXES = (".conf", ".html", ".js", ".py", ".service", ".sh", ".toml", ".yaml")


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    """Where the page's links and pictures point within the project, each as a file and an anchor."""
    for block in tokens(page):
        for token in block.children or ():
            target = token.attrGet("href") or token.attrGet("src")
            if target and not re.match(r"https?:", target):
                path, _, anchor = target.partition("#")
                yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """The page's headings, as GitHub turns them into anchors."""
    blocks = tokens(page)
    headings = [blocks[at + 1] for at, block in enumerate(blocks) if block.type == "heading_open"]
    titles = ["".join(token.content for token in heading.children) for heading in headings]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def leads_somewhere(file, anchor):
    return file.exists() and (not anchor or anchor in anchors(file))


def test_the_configuration_reference_is_current():
    assert reference.PAGE.read_text() == reference.render(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert [f"{file}#{anchor}" for file, anchor in links(page) if not leads_somewhere(file, anchor)] == []


def test_a_link_to_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# Why `[web]`?\n\n[a](#why-web) [b](#gone) ![c](gone.png)\n\n"
        "| [d](page.md#comment) |\n|---|\n\n```sh\n# comment\n```\n"
    )
    assert [leads_somewhere(*link) for link in links(page)] == [True, False, False, False]


def test_the_readme_links_every_page():
    linked = {file for file, _ in links(ROOT / "README.md")}
    assert set(PAGES) - linked == {ROOT / "README.md"}


def test_every_page_that_the_code_names_exists():
    files = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*") if path.suffix in SUFFIXES]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8"))}
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_test_that_the_evidence_page_names_exists():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/development/evidence.md").read_text())
    written = set(
        re.findall(r"def (test_\w+)", "".join(path.read_text() for path in ROOT.glob("tests/**/*.py")))
    )
    assert len(named) > 9
    assert set(named) <= written


def test_the_architecture_page_lists_every_folder():
    page = (ROOT / "docs/development/architecture.md").read_text()
    modules = [f"bmsd/{path.name}" for path in ROOT.glob("bmsd/[!_]*.py")]
    packages = [f"bmsd/{path.parent.name}/" for path in ROOT.glob("bmsd/*/__init__.py")]
    assert sorted(re.findall(r"`(bmsd/[a-z][\w./]*)`", page)) == sorted(modules + packages)
    inner = [*ROOT.glob("bmsd/*/*/__init__.py"), *ROOT.glob("drivers/bmsd_drivers/*/__init__.py")]
    inner = [path.parent for path in inner if path.parents[1].name not in ("chips", "cli")]
    assert [folder.name for folder in inner if f"`{folder.name}/`" not in page] == []
