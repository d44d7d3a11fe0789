"""The layers' order, and no import cycles. The source is read, and never imported."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxhess"

# Lowest first. Each imports only from itself and from those before it.
CORE = ["_tracing", "_problem", "_solve", "_derivatives", "_rules", "_front"]
TOOLS = [
    "_version",
    "_progress",
    "_tables",
    "_tight_options",
    "curvature",
    "optim",
    "fitting",
    "orbits",
    "tcd",
    "plot",
    "_commands",
    "_tools",
    "__main__",
]
LAYERS = [*CORE, *TOOLS]


def import_graph(package):
    """Each module's name ↦ the modules of the package that it imports, anywhere."""
    files = {}
    # The top's stub lists what it loads lazily.
    for path in [*package.rglob("*.py"), *package.glob("__init__.pyi")]:
        parts = path.relative_to(package.parent).with_suffix("").parts
        files[path] = ".".join(parts).removesuffix(".__init__")
    graph = {module: set() for module in files.values()}
    for path, module in files.items():
        folder = path.relative_to(package.parent).parent.parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for target in targets(node, folder, graph):
                if target.split(".")[0] == package.name:
                    # An import also runs the `__init__` of each package it enters.
                    graph[module] |= {target, *lineage(target) - lineage(module)}
    return graph


def targets(node, folder, modules):
    if isinstance(node, ast.Import):
        # Without `as`, `import a.b` binds `a`, and with it all of `a`'s names.
        bound = [alias.name.split(".")[0] for alias in node.names if not alias.asname]
        return [*bound, *(alias.name for alias in node.names)]
    if not isinstance(node, ast.ImportFrom):
        return []
    start = folder[: len(folder) + 1 - node.level] if node.level else ()
    base = ".".join(filter(None, [*start, node.module]))
    names = [f"{base}.{alias.name}" for alias in node.names]
    return [name if name in modules else base for name in names]


def lineage(module):
    parts = module.split(".")
    return {".".join(parts[: n + 1]) for n in range(len(parts))}


def layer_of(module):
    """That of the top, which is above every layer, is the empty string."""
    return module.partition(".")[2].partition(".")[0]


def find_cycle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


@pytest.fixture(scope="module")
def graph():
    return import_graph(PACKAGE)


def test_the_layers_are_those_listed(graph):
    assert set(map(layer_of, graph)) - {""} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_below(graph, layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert not [
        f"{module} imports {target}"
        for module in sorted(graph)
        for target in sorted(graph[module])
        if layer_of(module) == layer and layer_of(target) not in allowed
    ]


def test_no_imports_form_a_cycle(graph):
    cycle = find_cycle(graph)
    assert cycle is None, " imports ".join(cycle)


@pytest.mark.parametrize(
    ("source", "is_cycle"),
    [
        ("from ..high.b import f", True),
        ("from ..high import b", True),
        ("from ..high.c import g", True),
        ("from .. import f", True),
        ("from top.high.b import f", True),
        ("import top", True),
        ("import top.high.b as b", True),
        ("def g():\n    from ..high import b", True),
        ("if TYPE_CHECKING:\n    from ..high.b import f", True),
        ("from . import d", False),
        ("import topology", False),
    ],
)
def test_every_spelling_of_an_import_is_seen(tmp_path, source, is_cycle):
    files = {
        "__init__.pyi": "from .high.b import f",
        "high/__init__.py": "from .b import f",
        "high/b.py": "from ..low import a",
        "high/c.py": "",
        "low/__init__.py": "from . import a",
        "low/a.py": source,
        "low/d.py": "",
    }
    for name, text in files.items():
        path = tmp_path / "top" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert bool(find_cycle(import_graph(tmp_path / "top"))) == is_cycle
