"""Every example runs, and so does every code block of the manual, which prints what the page says that it prints.

With NDTORCH_REWRITE_DOCS=1, each page gets the output of this run instead.
"""

import contextlib
import doctest
import inspect
import io
import os
import re
import runpy
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import ndtorch as nd

from .processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("data", "files", "large", "nn", "tutorial")
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
DATA_FILES = {
    "pig_growth": "pigs.csv",
    "snails": "snails.csv",
    "sparse_growth": "berkeley_growth.csv",
    "ic50": "ccle_dose_response.csv",
}
PRINTED = {
    "dose_response": "192 of 4992 cells are missing",
    "fine_tune": "Monotone in both inputs: True",
    "ic50": "IC50",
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


def output_of(language, code, names):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, "a page", "exec"), names)
        return output.getvalue()
    assert language == "sh"
    if "-m venv" in code:  # the set-up that these very tests run under
        assert code in (ROOT / ".ci" / "run").read_text()
        return ""
    variables = {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"], "OMP_NUM_THREADS": "1"}
    variables["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    return subprocess.check_output(["sh", "-ec", code], env=os.environ | variables, text=True, timeout=300)


def assert_same_output(printed, shown):
    """Another processor rounds differently. That moves a number's last digits, and the count of iterations."""
    ours, theirs = (NUMBER.split(re.sub(r"\d+ iterations", "some iterations", each)) for each in (printed, shown))
    assert ["".join(words.split()) for words in ours[::2]] == ["".join(words.split()) for words in theirs[::2]], printed
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        last_digit = 1.01 * 10 ** -len(expected.partition(".")[2]) if "." in expected and "e" not in expected else 0
        assert float(found) == pytest.approx(float(expected), rel=0.02, abs=last_digit), printed


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)) for page in PAGES]
)
@pytest.mark.filterwarnings("ignore::FutureWarning")  # from within torch's exporter
def test_page(page):
    text, names, is_rewritten = page.read_text(), {}, os.environ.get("NDTORCH_REWRITE_DOCS")

    def with_its_output(block):
        language, code, shown = block.groups()
        printed = re.sub(r" +$", "", output_of(language, code, names), flags=re.MULTILINE)
        if not is_rewritten:
            assert_same_output(printed, shown or "")
        return f"```{language}\n{code}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    rewritten = BLOCK.sub(with_its_output, text)
    if is_rewritten:
        page.write_text(rewritten)
    for target in re.findall(r"\]\((?!https:)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target


def test_the_reference_is_that_of_the_docstrings():
    generated = runpy.run_path(str(ROOT / "docs" / "hooks.py"))["index_of_names"]()
    assert (ROOT / "docs" / "api.md").read_text() == generated, "run python docs/hooks.py"
    assert {
        *nd.__all__,
        *nd.factorize.__kwdefaults__,
        "predict",
        "weights",
        "factors",
        "n_iter",
        "held_out_score",
    } <= set(re.findall(r"`(\w+)", generated))


FUNCTIONS = [thing for name in nd.__all__ if inspect.isfunction(thing := getattr(nd, name))]
BUILT_BY_USERS = [nd.Curve, nd.Poset, nd.sklearn.NondecreasingNMF, nd.tensorly.CP_ND]
BUILT_BY_USERS += [getattr(module, name) for module in (nd.losses, nd.nn) for name in module.__all__]


@pytest.mark.parametrize(
    "thing",
    [*FUNCTIONS, *BUILT_BY_USERS, nd.Factorization, nd.tensorly.nondecreasing_parafac],
    ids=lambda x: x.__name__,
)
def test_a_docstring_has_its_sections_and_true_examples(thing):
    needed = [] if thing is nd.Factorization else ["Parameters", "Examples", *["Returns"] * inspect.isfunction(thing)]
    assert all(f"\n{section}\n---" in inspect.getdoc(thing) for section in needed)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(thing, module=False, globs={"np": np, "nd": nd, "torch": torch}):
        runner.run(example)
    assert runner.tries and not runner.failures
