"""The layers of docs/architecture.md, and the documentation of every public name."""

import ast
import graphlib
import importlib.util
import inspect
import re
from pathlib import Path

import pytest

import smgjax
from smgjax._problem.parts import place_of

ROOT = Path(__file__).parents[1]
LAYERS = [  # from the top; a module may import its own room, and those of later lines
    {"__main__"},
    {"_cli"},
    {"__init__", "__version__"},
    {"fair", "problems", "plot", "_study", "_moved"},
    {"metrics", "_tables", "_solvers"},
    {"algorithms"},
    {"_run"},
    {"_set"},
    {"_front"},
    {"_decision"},
    {"_search"},
    {"_descent", "proposals", "stopping"},
    {"weighting", "schedules", "gradients", "archives"},
    {"_problem"},
    {"_host"},
    {"_maths", "_version"},
    {"_types"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
COMPILED = {name for name in DEPTH if DEPTH[name] >= DEPTH["algorithms"]} - {
    "_run",
    "_set",
    "_front",
    "_host",
}
HOST_ONLY = {"matplotlib", "pandas", "sklearn", "scipy", "tqdm", "pooch", "os", "pathlib", "time"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    for path in (ROOT / "smgjax").rglob("*.py"):
        own = path.relative_to(ROOT / "smgjax").parts[0].removesuffix(".py")
        for package, *inside in imports(path):
            if package == "smgjax":  # a public name counts as the top of the package
                room = inside[0] if inside and inside[0] in DEPTH else "__init__"
                assert room == own or DEPTH[room] > DEPTH[own], f"{path} imports {inside}"
            elif own in COMPILED:
                assert package not in HOST_ONLY, f"{path} imports {package}"


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("smgjax/**/*.py")
    }
    graph = {
        name: {".".join(found[:end]) for found in imports(path) for end in (None, -1)} & set(paths)
        for name, path in paths.items()
    }
    assert "smgjax._tables.table" in graph["smgjax._tables.decimals"]
    graphlib.TopologicalSorter(graph).prepare()


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public(member) if inspect.ismodule(member) else [(name, member)]


def test_every_public_name_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name, member in public(smgjax):
        is_part = place_of(member)  # one example serves all the parts of a module
        assert ">>>" in (inspect.getmodule(member) if is_part else member).__doc__, name
        assert re.search(rf"[`.]{name}[`(]", reference), name


PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    anchor
                )


# The README has a test of its own. The other two run as notebooks, which must have the same cells.
RUN_ELSEWHERE = "README", "algorithms", "decisions"
WITH_EXAMPLES = [p for p in PAGES if "```python" in p.read_text() and p.stem not in RUN_ELSEWHERE]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    if importlib.util.find_spec("torchjd") is None:
        blocks = [block for block in blocks if "torchjd" not in block]
    exec("\n".join(blocks), {})
