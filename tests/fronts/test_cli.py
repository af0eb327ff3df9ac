import json
import signal

import numpy as np
import pytest
import torch

import ndtorch as nd
from ndtorch._cli import main
from ndtorch._engine import loop
from ndtorch._inputs.text import read_poset

from ..processes import python, torchrun
from ..solvers.problems import X, assert_same_fit

COMMON = "--rank 2 --order 1=increasing --order 2=poset.json --restarts 2 --seed 0 --max-iter 6 --tol 0 --out fit.npz"
POSET = nd.Poset(["low", "mid", "très"], [("low", "très"), ("mid", "très")])
TNS = "".join(f"{i + 1} {j + 1} {k + 1} {X[i, j, k]}\n" for i, j, k in np.argwhere(X))
JSON = json.dumps(
    {"elements": POSET.labels, "relations": [["low", "très"], ["mid", "très"]]}, indent=1, ensure_ascii=False
)


def expected(**options):
    return nd.factorize(X, 2, [None, "increasing", POSET], restarts=2, seed=0, max_iter=6, tol=0, **options)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", X)
    np.savez("data.npz", counts=X)
    np.savez("two.npz", counts=X, other=X[0])
    torch.save(torch.tensor(X), "data.pt")
    torch.save({"counts": torch.tensor(X).to_sparse()}, "sparse.pt")
    (tmp_path / "data.tns").write_text(TNS)
    (tmp_path / "poset.json").write_text(JSON, "utf-8")


@pytest.mark.parametrize("data", ["data.npy", "data.npz", "two.npz --key counts", "data.pt", "sparse.pt", "data.tns"])
def test_every_format(data, capsys):
    assert main(f"fit {data} {COMMON}".split()) == 0
    assert_same_fit(nd.load("fit.npz"), expected())
    assert nd.load("fit.npz").labels[2] == POSET.labels
    assert main(["show", "fit.npz"]) == 0
    assert capsys.readouterr().out.count("4 x 5 x 3 tensor at rank 2") == 2


def test_options_reach_the_fit():
    np.save("mask.npy", X < 30)
    assert (
        main(f"fit data.npy {COMMON} --loss 1.5 --solver mu --mask mask.npy --l1 0.1 --memory-limit 2MiB".split()) == 0
    )
    assert_same_fit(nd.load("fit.npz"), expected(loss=1.5, solver="mu", mask=X < 30, l1=0.1))


@pytest.mark.slow
def test_as_a_module(tmp_path):
    result = python("-m", "ndtorch", *f"fit data.npy {COMMON} --tol 1e-9".split(), cwd=tmp_path)
    assert result.stderr.startswith("ndtorch: warning: the best restart") and result.stderr.count("\n") == 1
    assert nd.load("fit.npz").n_iter == 6


@pytest.mark.parametrize("data", ["data.npy", "data.tns --split 1"])
@pytest.mark.slow
def test_under_torchrun(tmp_path, data):
    result = torchrun(2, "-m", "--", "ndtorch", *f"fit {data} {COMMON}".split(), cwd=tmp_path)
    assert result.stdout.count("Factorization") == 1
    assert_same_fit(nd.load("fit.npz"), expected())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_as_people_save_it(tmp_path, encoding, newline):
    for name, text in (("data.tns", TNS), ("poset.json", JSON)):
        untidy = "# café\n\n" + text.replace(" ", " \t").replace("\n", " # remark\n\n", 2).rstrip()
        (tmp_path / name).write_text(untidy, encoding, newline=newline)
    assert np.array_equal(nd.read_tensor(tmp_path / "data.tns").to_dense(), X)
    assert read_poset(tmp_path / "poset.json") == POSET


@pytest.mark.parametrize(
    ("arguments", "file", "content", "message"),
    [
        ("absent.npy", "", "", "No such file"),
        ("data.csv", "", "", "is a table; name its columns"),
        ("two.npz", "", "", "holds 'counts', 'other'; choose one with --key"),
        ("data.npy", "data.npy", "", "cannot read data.npy"),
        ("data.pt", "data.pt", "text", "cannot read data.pt"),
        ("data.tns", "data.tns", "# nothing\n", "found none"),
        ("data.tns", "data.tns", "1 1 1 2\n\n0 1 1 2\n", "from 1, but line 3"),
        ("data.tns", "data.tns", "1 1 1 2\n1 1.5 1 2\n", "whole numbers"),
        ("data.tns", "data.tns", "1 1 1 2\n1 1 2\n", "line 2 has 3 columns"),
        ("data.tns", "data.tns", "1 1 1 2,5\n", "line 1 is '1 1 1 2,5'"),
        ("data.tns --shape 4x5x2", "", "", "to --shape"),
        ("data.npy", "poset.json", '{"elements": 3}', "expected an object"),
        ("data.npy", "poset.json", '{"elements": 3, "relations": [[0, 1], [1, 0]]}', "cycle"),
        ("data.npy --order 0=up", "", "", "no file 'up'"),
        ("data.npy --order 1=none", "", "", "mode 1 twice"),
        ("data.npy --order increasing", "", "", "expected MODE=ORDER"),
        ("data.npy --rank 0", "", "", "rank must be at least 1"),
        ("data.npz --out data.npz", "", "", "would overwrite"),
        ("data.npy --out nowhere/fit.npz", "", "", "existing, writable folder"),
    ],
)
def test_errors_are_one_line(tmp_path, capsys, arguments, file, content, message):
    if file:
        (tmp_path / file).write_text(content)
    assert main(f"fit {COMMON} {arguments}".split()) in (1, 2)
    output = capsys.readouterr()
    assert message in output.err and output.err.count("\n") == 1 and not output.out
    assert not (tmp_path / "fit.npz").exists()


def test_a_pt_file_may_hold_only_tensors(capsys):
    torch.save({"counts": POSET}, "data.pt")
    assert main(f"fit data.pt {COMMON}".split()) == 1
    assert "more than tensors" in capsys.readouterr().err


def test_ctrl_c_saves_the_work_so_far(monkeypatch):
    iterate, before = loop.iterate_last, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(loop, "iterate_last", lambda *state: signal.raise_signal(signal.SIGINT) or iterate(*state))
    try:
        assert main(f"fit data.npy {COMMON}".split()) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert nd.load("fit.npz").n_iter == 1
