"""Files as their makers write them, and damaged ones."""

import gzip
import io
import json
import os
import stat

import numpy as np
import pytest
import pyttb
import scipy.io
import scipy.sparse
import torch

import ndtorch as nd

from ..solvers.problems import X

CELLS = [(*cell, X[*cell]) for cell in np.argwhere(X)]
MATRIX = scipy.sparse.csr_array(X[:, :, 0])
FIT = nd.factorize(X, 2, {0: nd.Poset.chain(list("abcd"))}, restarts=2, seed=0, max_iter=3, tol=0)


def lines(base=1):
    return "".join(f"{i + base} {j + base} {k + base} {value:g}\n" for i, j, k, value in CELLS)


def dense(tensor):
    return tensor.to_dense().numpy() if torch.is_tensor(tensor) else tensor.toarray()


@pytest.mark.parametrize("suffix", [".tns", ".tns.gz"])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    "header", ["", f"sptensor\n3\n4 5 3\n{len(CELLS)}\n", f"3 {len(CELLS)}\n4 5 3\n", "3\n4 5 3\n"]
)
def test_headers_bases_and_compression(tmp_path, header, base, suffix):
    text = (header + lines(base)).encode()
    (tmp_path / f"x{suffix}").write_bytes(gzip.compress(text) if suffix.endswith("gz") else text)
    np.testing.assert_array_equal(dense(nd.read_tensor(tmp_path / f"x{suffix}")), X)


def test_a_first_line_that_could_be_either_is_settled_by_a_flag(tmp_path):
    path = tmp_path / "x.tns"
    path.write_text(f"6 5 4 {len(CELLS)}\n{lines()}")
    with pytest.raises(ValueError, match=r"line 1 .* could be a cell.*--header or --no-header"):
        nd.read_tensor(path)
    as_header, as_cell = (dense(nd.read_tensor(path, header=flag)) for flag in (True, False))
    assert as_header.shape == (6, 5, 4) and as_header.sum() == X.sum() == as_cell.sum() - len(CELLS)


def test_what_pyttb_and_scipy_write(tmp_path):
    pyttb.export_data(pyttb.tensor(X).to_sptensor(), str(tmp_path / "x.tns"))
    np.testing.assert_array_equal(dense(nd.read_tensor(tmp_path / "x.tns")), X)
    scipy.io.mmwrite(text := io.BytesIO(), MATRIX)
    for name in ("m.mtx", "m.tns", "m.mtx.gz"):
        (tmp_path / name).write_bytes(gzip.compress(text.getvalue()) if name.endswith("gz") else text.getvalue())
    scipy.sparse.save_npz(tmp_path / "m.npz", MATRIX)
    for name in ("m.mtx", "m.tns", "m.mtx.gz", "m.npz"):
        np.testing.assert_array_equal(dense(nd.read_tensor(str(tmp_path / name))), X[:, :, 0])


def test_a_shape_beyond_64_bits_and_an_npy_that_looks_like_a_zip(tmp_path):
    (tmp_path / "x.tns").write_text("1605 4198 1631 4209 868131 2\n1 1 1 1 1 3\n1 1 1 1 1 2\n")
    fit = nd.factorize(nd.read_tensor(tmp_path / "x.tns", header=False), 1, restarts=1, seed=0, max_iter=8, tol=0)
    assert fit.shape == (1605, 4198, 1631, 4209, 868131) and min(abs(fit.loss - 2), abs(fit.loss - 12.5)) < 1e-3
    array = np.frombuffer(b"PK\x05\x06" + bytes(28), np.uint8)
    np.save(tmp_path / "x.npy", array)
    np.testing.assert_array_equal(nd.read_tensor(tmp_path / "x.npy"), array)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.csv", b"a,b\n", r"pandas.read_csv\(.*ndtorch.from_frame\("),
        ("x.tns", b"3 9\n4 5 3\n1 1 1 2\n", "announces 9 cells, but it has 1"),
        ("x.tns", b"3 1\n4 5 3\n1 6 1 2\n", "to the header's sizes"),
        ("x.tns", b"4 5 3\n1 1 1 2\n", "pass --header"),
        ("x.tns", b"1 1 2\n0 2 2\n", "--index-base 0"),
        ("x.tns.gz", gzip.compress(b"1 1 2\n" * 99, mtime=0)[:-9], "cannot read"),
        ("x.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 9999999999\n", "more than"),
        ("x.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 2,5\n", "1 1 2,5"),
    ],
)
def test_refusals(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        nd.read_tensor(tmp_path / name)


def test_any_damaged_byte_of_an_archive_is_one_clear_error_or_harmless(tmp_path):
    np.savez_compressed(tmp_path / "x.npz", data=X)
    whole = (tmp_path / "x.npz").read_bytes()
    for position in range(len(whole)):
        (tmp_path / "x.npz").write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            np.testing.assert_array_equal(nd.read_tensor(tmp_path / "x.npz"), X)
        except ValueError as error:
            assert str(error).startswith("cannot read") and "\n" not in str(error)


@pytest.mark.parametrize(
    "damage",
    [
        lambda header, arrays: header.update(index=2),
        lambda header, arrays: header.update(index=-1),
        lambda header, arrays: header.update(loss="hinge"),
        lambda header, arrays: header.update(fixed_modes=[7]),
        lambda header, arrays: header["modes"][1].update(order="up"),
        lambda header, arrays: header["modes"][0].update(labels=["a"]),
        lambda header, arrays: arrays.update(weights=arrays["weights"][:, :1]),
        lambda header, arrays: arrays.update(factor_1=arrays["factor_1"][:1]),
        lambda header, arrays: arrays.update(history=arrays["history"][1:]),
        lambda header, arrays: arrays.update(edges_0=arrays["edges_0"] + 3),
        lambda header, arrays: arrays.pop("loss"),
    ],
)
def test_a_saved_fit_that_disagrees_with_itself(tmp_path, damage):
    FIT.save(tmp_path / "fit.npz")
    arrays = dict(np.load(tmp_path / "fit.npz"))
    header = json.loads(arrays.pop("header").tobytes())
    damage(header, arrays)
    np.savez(tmp_path / "fit.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(ValueError, match="is a damaged ndtorch fit"):
        nd.load(tmp_path / "fit.npz")


def test_saving_keeps_a_files_mode_and_refuses_what_is_no_file(tmp_path):
    (tmp_path / "private").touch(0o600)
    FIT.save(tmp_path / "private")
    assert stat.S_IMODE((tmp_path / "private").stat().st_mode) == 0o600
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "missing" / "fit")
    for name, message in (("pipe", "regular"), ("link", "existing")):
        with pytest.raises(ValueError, match=message):
            FIT.save(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "pipe", "private"]
