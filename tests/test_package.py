"""The package as a whole: its layers, its optional imports, and its installs."""

import ast
import importlib.util
import os
import shutil
import subprocess

import pytest

from .processes import ROOT, python, script

LAYERS = [  # from the bottom
    "_checks",
    "_orders",
    "_arrays _files _backends",
    "_projection _losses",
    "_operands",
    "_solvers _cp",
    "_inputs",
    "_results",
    "_factorization _factorize _fitting _setup _team _transform",
    "_selection datasets distributed geometry nn tensorly",
    "plot _cli",
    "__init__ __main__",
]
FIT = """
    import ndtorch as nd
    data = nd.datasets.load_selenium()
    assert abs(nd.factorize(data.tensor, 1, {1: "increasing"}, seed=0).loss - 297.688) < 1e-3
    print(nd.__file__)
"""


def test_imports_point_down():
    height = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "ndtorch").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                for name in {f"{source}.{alias.name}".split(".")[1] for alias in node.names} - {"__version__"}:
                    assert height[name] <= height[parts[1]], f"{path} imports {name}"


def test_optional_packages_are_optional():
    script("""
        import sys
        sys.modules.update(dict.fromkeys(["pandas", "xarray", "networkx", "matplotlib", "triton"]))
        import ndtorch as nd
        assert not {"numba", "tensorly", "scipy"} & set(sys.modules), "these slow the import down"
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


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "ndtorch", project / "ndtorch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    offline = ["-q", "--no-deps", "--no-index", "--no-build-isolation"]
    environment = {}
    if source == "wheel":
        python("-m", "pip", "wheel", *offline, "-w", tmp_path, project, cwd=tmp_path)
        (requirement,) = tmp_path.glob("ndtorch-*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            subprocess.run(["git", *command], cwd=project, check=True)
        requirement = f"git+{project.as_uri()}"
    python("-m", "pip", "install", *offline, "--target", site, requirement, cwd=tmp_path, PYTHONPATH=None)
    assert (site / "ndtorch" / "py.typed").exists() and (site / "bin" / "ndtorch").exists()

    if source == "git":  # nowhere to cache: a file stands in each folder's way, which stops root too
        for folder in list(site.rglob("__pycache__")):
            shutil.rmtree(folder)
            folder.touch()
        environment = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], os.devnull)
    result = script(FIT, cwd=tmp_path, PYTHONPATH=site, NUMBA_CACHE_DIR=None, **environment)
    assert result.stdout.startswith(str(site)) and not result.stderr
    assert any(site.rglob("*.nbi")) == (source == "wheel")
