"""The manual's examples and links, and the direction of imports."""

import ast
import re
import shlex
import shutil
from graphlib import TopologicalSorter

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("fewest_replays")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "sample_traces" / "README.md"]
LAYERS = {
    "analyzer": "version; support; trace results; importers common; flow requests tcp deploy; assess; "
    "gate fleet comparing; report; api; cli; __init__; __main__",
    "analyzer.report": "__init__; common; drawing flow requests tcp; "
    "checks comparison describe; page; notebook",
}
"""For each package, its parts in order. A part may import itself and the parts of earlier groups."""
DYNAMIC_IMPORTS = {
    "analyzer.importers.logs.catalogue": "analyzer.importers.logs.formats",
    "analyzer.fleet.cluster": "analyzer.fleet.build",
}
"""The only modules that may import by name at run time, and what they import: the descriptions of log
formats, and the build of a remote worker."""
IMPORTERS = {"import_module", "__import__", "resolve_name", "run_module", "run_path", "module_from_spec"}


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
            assert anchor in {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


@pytest.fixture(scope="module")
def syntax():
    """Each of our modules, as the list of its syntax nodes."""
    return {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): list(
            ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        )
        for file in (ROOT / "analyzer").rglob("*.py")
    }


@pytest.fixture(scope="module")
def imports(syntax):
    """Each module's imports of ours, wherever they stand: in a function, or under TYPE_CHECKING."""
    found = {module: set() for module in syntax}
    for module, nodes in syntax.items():
        for node in nodes:
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in syntax else node.module for name in names}
        if target := DYNAMIC_IMPORTS.get(module):
            found[module] |= {name for name in syntax if name.startswith(target)}
    return {module: used & syntax.keys() for module, used in found.items()}


def imports_by_name(node):
    match node:
        case ast.Attribute(value=ast.Name(id="sys"), attr="modules"):
            return True
        case ast.Name(id=name) | ast.Attribute(attr=name) | ast.alias(name=name):
            return name in IMPORTERS
    return False


def test_no_import_is_hidden_from_these_tests(syntax):
    dynamic = {module for module, nodes in syntax.items() if any(map(imports_by_name, nodes))}
    assert dynamic <= DYNAMIC_IMPORTS.keys()
    for module in dynamic:
        texts = [str(node.value) for node in syntax[module] if isinstance(node, ast.Constant)]
        assert all(text.startswith(DYNAMIC_IMPORTS[module]) for text in texts if text.startswith("analyzer."))


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way_and_no_model_imports_another(imports, package):
    rank = {part: place for place, group in enumerate(LAYERS[package].split(";")) for part in group.split()}
    parts = {
        module: f"{module}.__init__".removeprefix(f"{package}.").partition(".")[0]
        for module in imports
        if f"{module}.".startswith(f"{package}.")
    }
    upward = [
        f"{module} imports {used}"
        for module, part in parts.items()
        for used in imports[module] & parts.keys()
        if parts[used] != part and rank[parts[used]] >= rank[part]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
