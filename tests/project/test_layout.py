"""The package's imports point one way, and no two of its modules can be mistaken for each other."""

import ast
import graphlib
import itertools
from pathlib import Path

import streamlsf

# A module may import its own layer and those below. docs/how-it-works.md explains them.
LAYERS = """
    __main__ cli cli.formats integrations __init__ old_pickles api admin upkeep calibration write search
    conditions storage storage.lmdb storage.index_folder inputs metadata times results filters theory
    arrays threads descriptors policy limits errors kernels
""".split()  # noqa: SIM905
PACKAGE = Path(streamlsf.__file__).parent
MODULES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}


def imported_names(module):
    """Also those inside functions, and those only for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_of(module):
    ours = [name.partition(".")[2] for name in imported_names(module) if name.split(".")[0] == "streamlsf"]
    return {name if name in MODULES else name.rpartition(".")[0] or "__init__" for name in ours} - {module}


def layer_of(module):
    return LAYERS.index(max((each for each in LAYERS if f"{module}.".startswith(f"{each}.")), key=len))


def test_imports_point_down():
    graph = {module: imports_of(module) for module in MODULES}
    assert "write.mutations" in graph["api.index"]
    assert [(a, b) for a in graph for b in graph[a] if layer_of(b) < layer_of(a)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises on a circle within one layer


def test_only_one_package_imports_lmdb():
    users = {
        module for module in MODULES if "lmdb" in {name.split(".")[0] for name in imported_names(module)}
    }
    assert users and all(module.startswith("storage.lmdb.") for module in users)


def test_no_two_modules_have_names_within_a_letter_of_each_other():
    def variants(name):
        return {name, *(name[:at] + name[at + 1 :] for at in range(len(name)))}

    names = {module: variants(module.rpartition(".")[2]) for module in MODULES}
    assert [(a, b) for a, b in itertools.combinations(names, 2) if names[a] & names[b]] == []
