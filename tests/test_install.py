"""Installing from each kind of source, and fitting outside the checkout. The build's tools come from the index."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from .processes import ROOT, python

pytestmark = pytest.mark.slow
FIT = "import ndtorch as nd; print(nd._core.__file__); assert nd.factorize([[1, 2], [2, 4]], 1, seed=0).loss < 1e-12"

ORDERED_FITS = """
import ndtorch as nd
data = nd.datasets.load_mental_health()
print(nd._core.instruction_sets()[-1])
for order in ("increasing", "unimodal", "convex", nd.Curve("increasing", df=4)):
    for loss in ("gaussian", "poisson"):
        print(nd.factorize(data.tensor, 2, [data.orders[0], order, None], loss=loss, restarts=2, seed=0).loss)
"""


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


def test_a_processor_without_avx_runs_ordered_fits():
    """One AVX instruction in the baseline's code would end the process. NumPy and torch choose their own code."""
    if not (sys.platform == "linux" and platform.machine() == "x86_64"):
        pytest.skip("needs Linux on x86-64")
    if not (shutil.which("qemu-x86_64") or os.environ.get("CI")):
        pytest.skip("needs qemu-user")
    command = ["qemu-x86_64", "-cpu", "Nehalem", sys.executable, "-c", ORDERED_FITS]
    emulated, native = (subprocess.check_output(each, text=True, cwd=ROOT).split() for each in (command, command[3:]))
    assert emulated[0] == "baseline"
    assert list(map(float, emulated[1:])) == pytest.approx(list(map(float, native[1:])), rel=1e-4)
