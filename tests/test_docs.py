"""Every example runs, and so does every code block of the manual."""

import os
import re
import runpy
import subprocess
import sys
import sysconfig

import pytest
from matplotlib import pyplot

import ndtorch as nd

from .processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("data", "files", "large", "tutorial")
DATA_FILES = {"pig_growth": "pigs.csv", "snails": "snails.csv", "sparse_growth": "berkeley_growth.csv"}
PRINTED = {
    "dose_response": "192 of 4992 cells are missing",
    "fine_tune": "Monotone in both inputs: True",
    "large_file": "8 times the memory limit",
    "snails": "rank 2: deviance 25.01",
    "sparse_growth": "pooled curves: error 2.",
    "mental_health": "Residual sum of squares 55.23",
    "pig_growth": "volume=max: residual sum of squares 368.8456",
    "pmf_cdf": "Class shares: [0.7 0.3]",
    "poisson_rates": "fitted rates: 2.0%",
    "selenium": "rank 4: residual sum of squares 103.635",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.quick_cases(3)
def test_example(path, request, monkeypatch, capsys):
    arguments = [f"{request.getfixturevalue('data_folder')}/{DATA_FILES[path.stem]}"] if path.stem in DATA_FILES else []
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")
    output = capsys.readouterr().out
    assert PRINTED[path.stem] in output
    assert all(os.path.getsize(name) > 10_000 for name in re.findall(r"Saved (\S+)", output))


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)) for page in PAGES]
)
def test_page(page):
    text, names = page.read_text(), {}
    variables = {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"], "OMP_NUM_THREADS": "1"}
    variables["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "sh")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif "-m venv" in code or "mkdocs" in code:  # the set-up that these very tests run under
            assert code in (ROOT / ".ci" / "run").read_text()
        else:
            subprocess.run(["sh", "-ec", code], env=os.environ | variables, check=True, timeout=300)
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_is_that_of_the_docstrings():
    generated = runpy.run_path(str(ROOT / "docs" / "hooks.py"))["index_of_names"]()
    assert (ROOT / "docs" / "api.md").read_text() == generated, "run python docs/hooks.py"
    assert {*nd.__all__, *nd.factorize.__kwdefaults__, "predict", "held_out_score"} <= set(
        re.findall(r"`(\w+)", generated)
    )
