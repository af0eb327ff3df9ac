"""The package as a whole: its layers, its types and its optional imports."""

import ast
import graphlib
import importlib.util
import re

import pytest

import ndtorch as nd
from ndtorch._inputs.arguments import Arguments, SeededFitOptions

from .processes import ROOT, python, script

LAYERS = [  # from the bottom
    "_core",
    "_base",
    "_orders _losses",
    "_backends",
    "_faces",
    "_projection",
    "_operands",
    "_solvers _uniqueness",
    "_inputs _results",
    "_engine",
    "_api",
    "_cli _legacy datasets distributed geometry losses nn plot sklearn tensorly",
    "__init__ __main__",
]


def imports():
    """Which modules each module imports, inside functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "ndtorch").rglob("*.py*")
        if path.suffix != ".pyc"
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())) if path.suffix == ".py" else ():
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
                for alias in node.names:
                    candidates = (
                        f"{source}.{alias.name}",
                        f"{source}.{alias.name}.__init__",
                        source,
                        f"{source}.__init__",
                    )
                    graph[module].add(next(name for name in candidates if name in paths))
    return graph


def test_imports_point_down_and_make_no_circle():
    height, graph = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}, imports()
    for module, imported in graph.items():
        own = module.split(".")[1]
        for other in (name.split(".")[1] for name in imported):
            assert other == own or height[other] < height[own], f"{module} imports {other}"
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_includes_of_the_extension_point_down():
    layers = ["base", "vectors", "orders", "data", "control", "solvers", "bindings"]
    for path in (ROOT / "core").rglob("*.[ch]pp"):
        for folder in re.findall(r'#include "(\w+)', path.read_text()):
            assert layers.index(folder) <= layers.index(path.parent.name), f"{path} includes {folder}"
            assert path.parent.name != "control" or folder in ("base", "control"), "step control sees only numbers"


def test_the_mathematics_knows_no_backend_and_the_loop_no_solver():
    for path in (ROOT / "ndtorch/_solvers").glob("*.py"):
        assert not re.search(r"\.on_host|backend\.name", path.read_text()), path
    assert not re.search(r"\b(gn|hals|pg|mu)\b", (ROOT / "ndtorch/_engine/loop.py").read_text())


def test_only_losses_and_orders_know_their_own_kinds():
    for path in (ROOT / "ndtorch").rglob("*.py"):
        assert path.parent.name == "_losses" or not re.search(r"\.beta\b", path.read_text()), path
        assert path.parent.name == "_orders" or not re.search(r"plan\.(kind|title)", path.read_text()), path


def test_factorize_and_its_relatives_have_the_same_defaults():
    assert nd.factorize.__kwdefaults__ == vars(Arguments())
    assert SeededFitOptions.__annotations__.keys() == vars(Arguments()).keys()


@pytest.mark.slow
def test_mypy_catches_a_wrong_argument_in_a_users_script(tmp_path):
    calls = ['loss="poison"', 'orders=["up", None]', 'solver="newton"', 'init="svd"', 'absent="nan"', "restarts=2.5"]
    fine = 'nd.factorize([[1]], 1, [None, nd.Poset(1)], loss=1.5, init=nd.load("a"), callback=lambda p: p.fit.rank)'
    lines = ["import ndtorch as nd", fine, *(f"nd.factorize([[1]], 1, {call})" for call in calls)]
    (tmp_path / "user.py").write_text("\n".join([*lines, 'nd.select_rank([[1]], 2, loss="l2")']))
    output = python("-m", "mypy", "--follow-imports=silent", tmp_path / "user.py", check=False).stdout
    assert set(re.findall(r"user.py:(\d+): error", output)) == set(map(str, range(3, 10)))


@pytest.mark.slow
def test_optional_packages_are_optional():
    script("""
        import sys
        sys.modules.update(dict.fromkeys(["pandas", "xarray", "networkx", "matplotlib", "triton", "sklearn"]))
        sys.modules.update(dict.fromkeys(["narwhals", "h5py", "zarr", "netCDF4", "anndata", "numba"]))
        import ndtorch as nd
        assert not {"tensorly", "scipy", "torch._dynamo"} & set(sys.modules), "these slow the import down"
        nd.nn, nd.geometry, nd.tensorly, nd.distributed
        data = nd.datasets.load_selenium()
        assert nd.factorize(data.tensor, 2, data.orders, seed=0).converged
        try:
            nd.plot
        except ImportError as error:
            assert "[plot]" in str(error)
        else:
            raise AssertionError("nd.plot loaded without matplotlib")
    """)
