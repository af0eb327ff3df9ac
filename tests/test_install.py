"""Installing from each kind of source, and fitting outside the checkout. The build's tools come from the index."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ndtorch import _core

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
    settings = []
    if source == "git":
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            subprocess.run(["git", *command], cwd=project, check=True)
        requirement = f"git+{project.as_uri()}"
        # The other case builds with the defaults. This one covers the debug build, which compiles much sooner.
        settings = ["-Ccmake.build-type=Debug", "-Ccmake.define.CMAKE_CXX_FLAGS_DEBUG=-O0"]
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
        *settings,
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


def require(program):
    if not (sys.platform == "linux" and platform.machine() == "x86_64"):
        pytest.skip("needs Linux on x86-64")
    if not (shutil.which(program) or os.environ.get("CI")):
        pytest.skip(f"needs {program}")


def avx_instructions(library):
    """The mnemonic of every AVX instruction begins with a v, and that of no other instruction of a user's program."""
    listing = subprocess.check_output(["objdump", "--disassemble", "--no-show-raw-insn", library], text=True)
    return set(re.findall(r"^ *[0-9a-f]+:\t(v\w+)", listing, flags=re.MULTILINE))


def test_no_code_that_every_processor_loads_has_an_avx_instruction():
    require("objdump")
    module = Path(_core.__file__)
    assert avx_instructions(module.with_name("libkernels_avx2.so"))
    assert not avx_instructions(module.with_name("libkernels_baseline.so"))
    assert not avx_instructions(module)


def test_a_processor_without_avx_runs_ordered_fits():
    """One AVX instruction in the baseline's code would end the process. NumPy and torch choose their own code."""
    require("qemu-x86_64")
    emulator, command = ["qemu-x86_64", "-cpu", "Nehalem"], [sys.executable, "-c", ORDERED_FITS]
    if "OPENBLAS_CORETYPE" in os.environ:
        numpy_alone = subprocess.run([*emulator, sys.executable, "-c", "import numpy"], check=False)
        if numpy_alone.returncode:
            pytest.skip("OPENBLAS_CORETYPE holds NumPy to instructions that the emulated processor lacks")
    emulated, native = (
        subprocess.check_output(each, text=True, cwd=ROOT).split() for each in (emulator + command, command)
    )
    assert emulated[0] == "baseline"
    assert list(map(float, emulated[1:])) == pytest.approx(list(map(float, native[1:])), rel=1e-4)
