"""The manual's examples and links, and the direction of imports."""

import ast
import re
import shlex
import shutil
from graphlib import TopologicalSorter

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("few_replays")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "sample_traces" / "README.md"]
LAYERS = (
    "version; support; trace results; importers common; flow requests tcp deploy; assess; "
    "gate fleet comparing; report; api; cli; __init__; __main__"
)
"""A folder may import itself and those of earlier groups."""


def blocks(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(cli, samples, tmp_path, monkeypatch, page):
    shutil.copytree(samples, tmp_path / "sample_traces")
    monkeypatch.chdir(tmp_path)
    for language, text in blocks(page):
        if language == "python":
            exec(text, {})
        elif language == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
        for line in text.splitlines() if language == "sh" else ():
            command, _, target = line.partition(" > ")
            program, *arguments = shlex.split(command, comments=True)
            if program in ("make", "pip"):  # CI itself runs make, and another test installs the package.
                continue
            done = cli(*arguments)
            assert (program, done.status) == ("ipa-analyzer", 0), line
            if target:
                (tmp_path / target).write_text(done.out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.fixture(scope="module")
def imports():
    """Each module's imports of ours, wherever they stand: in a function, or under TYPE_CHECKING."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "analyzer").rglob("*.py")
    }
    found = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names} & set(files)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in files else node.module for name in names} & set(files)
    return found


def test_imports_point_one_way_and_no_model_imports_another(imports):
    rank = {folder: place for place, group in enumerate(LAYERS.split(";")) for folder in group.split()}
    for module, used in imports.items():
        own, *others = ([*name.split("."), "__init__"][1] for name in (module, *used))
        assert all(other == own or rank[other] < rank[own] for other in others), f"{module} imports {used}"


def test_no_modules_import_each_other_in_a_circle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
