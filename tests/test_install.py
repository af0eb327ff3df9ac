"""Installing from each kind of source, and fitting outside the checkout. The build's tools come from the index."""

import os
import shutil
import subprocess
import sys

import pytest

from .processes import ROOT, python

pytestmark = pytest.mark.slow
FIT = "import ndtorch as nd; print(nd._core.__file__); assert nd.factorize([[1, 2], [2, 4]], 1, seed=0).loss < 1e-12"


@pytest.fixture
def project(tmp_path):
    for name in ("ndtorch", "core"):
        shutil.copytree(ROOT / name, tmp_path / "project" / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "project")
    return tmp_path / "project"


@pytest.mark.parametrize("source", ["wheel of an sdist", "git"])
def test_an_install_fits_outside_the_checkout(source, project, tmp_path):
    site = tmp_path / "site"
    if source == "git":
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            subprocess.run(["git", *command], cwd=project, check=True)
        requirement = f"git+{project.as_uri()}"
    else:  # `build` makes an sdist, and the wheel from that
        python("-m", "build", "-o", tmp_path, project, cwd=tmp_path, timeout=900, PYTHONPATH=None)
        (requirement,) = tmp_path.glob("ndtorch-*.whl")
    python(
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--target",
        site,
        requirement,
        cwd=tmp_path,
        timeout=900,
        PYTHONPATH=None,
    )
    assert all((site / name).exists() for name in ("ndtorch/py.typed", "ndtorch/_core.pyi", "bin/ndtorch"))
    others = [path for path in sys.path if path.endswith("site-packages")]  # with -S, an editable install stays out
    result = python("-S", "-c", FIT, cwd=tmp_path, PYTHONPATH=os.pathsep.join([str(site), *others]), HOME=os.devnull)
    assert result.stdout.startswith(str(site)) and not result.stderr


def test_without_a_compiler_the_install_gives_the_remedy(project, tmp_path):
    result = python(
        "-m", "pip", "wheel", "--no-deps", project, cwd=tmp_path, check=False, CXX="no-such-compiler", PYTHONPATH=None
    )
    assert result.returncode and "ndtorch needs a C++17 compiler: install g++" in result.stdout + result.stderr
