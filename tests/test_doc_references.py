"""Every file, heading, test and config that the documents name exists."""

import re
from pathlib import Path

import pytest

from torchcs.files import shipped_configs

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")])
FOLDERS = ("torchcs", "tests", "benchmarks", "configs", "examples", "train", "docs", ".ci")
PATHS = [path for folder in FOLDERS for path in ROOT.glob(f"{folder}/**/*") if "__pycache__" not in path.parts]
SOURCES = [path for path in PATHS if path.suffix in (".py", ".yaml")]


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"^ *```.*?```", "", read(page), flags=re.DOTALL | re.MULTILINE)


def links(page):
    """The file and the heading of each link within the project."""
    for target, heading in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", re.sub("`[^`]*`", "", prose(page))):
        yield (page.parent / target).resolve() if target else page, heading


def headings(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


def broken_links(page):
    return [
        f"{target.name}#{heading}"
        for target, heading in links(page)
        if not target.exists() or (heading and heading not in headings(target))
    ]


def missing_paths(text):
    """A path counts as ours if it starts with the name of one of our folders. It may leave out the folders above."""
    known = {"/".join(path.relative_to(ROOT).parts[start:]) for path in PATHS for start in range(len(path.parts))}
    folders = {path.parent.name for path in PATHS}
    named = re.findall(r"(?<![\w/.:-])[\w.]+/(?:[\w-]+/)*(?:[\w-]+\.[a-z]+\b|(?=[`\s]))", text)
    return sorted(
        path
        for path in set(named)
        if path.split("/")[0] in folders and "NAME" not in path and path.rstrip("/") not in known | folders
    )


def missing_tests(text):
    tests = [path for path in SOURCES if path.name.startswith("test_")]
    known = {name for path in tests for name in (path.stem, *re.findall(r"def (test_\w+)", read(path)))}
    return sorted(set(re.findall(r"(?<![\w.])test_\w+(?=\.py|`|\s)", text)) - known)


def missing_configs(text):
    known = {"compare": shipped_configs("papers"), "train": shipped_configs("train")}
    named = re.findall(r"torchcs (compare|train) ([a-z][\w-]*)(?![\w./-])", text)
    return sorted({name for command, name in named if name not in known[command]})


def test_every_link_leads_to_a_file_and_a_heading():
    assert not {page.name: broken for page in PAGES if (broken := broken_links(page))}


@pytest.mark.parametrize(
    ("missing", "wrong"),
    [
        (missing_paths, "`core/nothing.py`"),
        (missing_tests, "`test_nothing`"),
        (missing_configs, "`torchcs train nothing`"),
    ],
)
def test_what_the_documents_name_exists(missing, wrong):
    found = missing("\n".join([wrong, *map(read, PAGES)]))
    assert len(found) == 1 and "nothing" in found[0], found


def test_the_pages_and_benchmarks_that_the_source_names_exist():
    named = {name for path in SOURCES for name in re.findall(r"\b(?:docs|benchmarks)/[\w/-]+\.\w+", read(path))}
    assert named and not [name for name in named if not (ROOT / name).exists()]


def test_every_figure_is_shown():
    shown = {target for page in PAGES for target, _ in links(page)}
    assert not [path.name for path in PATHS if "figures" in path.parts and path.is_file() and path not in shown]
