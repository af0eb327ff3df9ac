"""Data where they live: real files, written by their own libraries."""

import gzip
import sys
import tracemalloc
from types import SimpleNamespace

import anndata
import dask.array
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import pyttb
import scipy.io
import scipy.sparse
import xarray
import zarr

import ndtorch as nd
from ndtorch._cli import main
from ndtorch._cli.fit import _shard
from ndtorch._inputs.data import read_data

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:numpy.ndarray size changed")
CUBE = np.random.default_rng(0).random((6, 5, 4))
BRIEF = {"seed": 0, "restarts": 2, "max_iter": 8, "tol": 0, "solver": "hals"}


def labelled(values=CUBE):
    return xarray.DataArray(values, {"who": list("abcdef"), "dose": [8, 1, 2, 4, 16]}, ["who", "dose", "cell"], "x")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=CUBE, chunks=(2, 5, 2), compression="gzip")


def write_matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=CUBE.T, chunks=(2, 5, 3)).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((4, 1), np.uint16)).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_cells(path):
    np.savetxt(path, [(*np.add(index, 1), value) for index, value in np.ndenumerate(CUBE)], "%d %d %d %.17g")


WRITERS = {
    "x.h5": write_hdf5,
    "x.nc": lambda path: labelled().to_netcdf(path),
    "classic.nc": lambda path: labelled().to_netcdf(path, engine="scipy"),
    "x.zarr": lambda path: zarr.create_array(path, data=CUBE, chunks=(2, 5, 4)),
    "labelled.zarr": lambda path: labelled().assign_coords(who=np.array(list("abcdef"), object)).to_zarr(path),
    "x.mat": lambda path: scipy.io.savemat(path, {"x": CUBE, "note": "text"}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"x": {"data": CUBE}}, do_compression=True),
    "new.mat": write_matlab_7_3,
    "dense.txt": lambda path: pyttb.export_data(pyttb.tensor(CUBE), str(path)),
    "sparse.dat": lambda path: pyttb.export_data(pyttb.tensor(CUBE).to_sptensor(), str(path)),
    "cells.txt": write_cells,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_arrays_own_fit(name, tmp_path):
    WRITERS[name](tmp_path / name)
    flags = ["--rank", "2", "--seed", "0", "--restarts", "2", "--max-iter", "8", "--tol", "0", "--solver", "hals"]
    assert main(["fit", str(tmp_path / name), "--out", str(tmp_path / "fit.npz"), "--quiet", *flags]) == 0
    np.testing.assert_allclose(nd.load(tmp_path / "fit.npz").to_tensor(), nd.factorize(CUBE, 2, **BRIEF).to_tensor())


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "cells.txt"])
@pytest.mark.parametrize("kept", [0, 0.3, 0.9])
def test_a_truncated_file_gets_one_line(name, kept, tmp_path, capsys):
    WRITERS[name](path := tmp_path / name)
    victim = (
        max(path.rglob("c/**/[0-9]"), key=lambda each: each.is_file() * each.stat().st_size) if path.is_dir() else path
    )
    victim.write_bytes(victim.read_bytes()[: int(kept * victim.stat().st_size)])
    assert main(["fit", str(path), "--rank", "1", "--out", str(tmp_path / "fit.npz")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot read" in line


@pytest.mark.parametrize(
    ("name", "library"), [("x.h5", "h5py"), ("new.mat", "h5py"), ("x.nc", "netCDF4"), ("x.zarr", "zarr")]
)
def test_a_missing_library_is_named(name, library, tmp_path, monkeypatch, capsys):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    assert main(["fit", str(tmp_path / name), "--rank", "1", "--out", str(tmp_path / "fit.npz")]) == 1
    assert capsys.readouterr().err.endswith(f"pip install {library}\n")


def test_a_files_labels_name_the_modes_and_order_them(tmp_path):
    labelled().to_dataset().assign(other=("who", np.ones(6))).to_netcdf(tmp_path / "x.nc")
    with pytest.raises(ValueError, match="'x', 'other'; choose one with --key"):
        nd.read_tensor(tmp_path / "x.nc")
    flags = ["--key", "x", "--rank", "2", "--order", "dose=curve:increasing,concave", "--pooled", "who", "--quiet"]
    assert main(["fit", str(tmp_path / "x.nc"), "--out", str(tmp_path / "fit.npz"), "--seed", "0", *flags]) == 0
    fit = nd.load(tmp_path / "fit.npz")
    assert fit.noise and fit.orders[1] == nd.Curve("increasing", "concave", at=[8, 1, 2, 4, 16])


def test_text_is_known_by_its_content(tmp_path):
    (tmp_path / "m").write_bytes(gzip.compress(b"% comment\r\ntensor\r\n2\r\n2 3\r\n1 2 3\r\n4 5 6\r\n"))
    np.testing.assert_array_equal(nd.read_tensor((tmp_path / "m").rename(tmp_path / "m.gz")), [[1, 3, 5], [2, 4, 6]])
    pyttb.export_data(CUBE[0], str(tmp_path / "matrix.txt"))
    np.testing.assert_allclose(nd.read_tensor(tmp_path / "matrix.txt"), CUBE[0])
    for table in (CUBE[0], np.ones((4, 3)), np.arange(1, 41).reshape(2, 20)):
        np.savetxt(tmp_path / "table.txt", table)
        with pytest.raises(ValueError, match="loadtxt"):
            nd.read_tensor(tmp_path / "table.txt")


def test_the_published_sugar_file(data_folder):
    assert nd.read_tensor(f"{data_folder}/sugar.mat", "X").size == 268 * 53 * 7


def masked_containers(folder):
    masked = np.ma.masked_greater(np.outer([1, 2, 3], [1, 2, 3, 4]) + 9998.0 * (np.arange(12) == 0).reshape(3, 4), 100)
    with netCDF4.Dataset(folder / "m.nc", "w") as file:
        dimensions = [file.createDimension(name, size).name for name, size in zip("ab", masked.shape, strict=True)]
        file.createVariable("x", "f8", dimensions, fill_value=9999)[:] = masked
    lazy = dask.array.from_array(masked, 2, asarray=False)
    return [
        list(masked),
        lazy,
        netCDF4.Dataset(folder / "m.nc")["x"],
        xarray.open_dataarray(folder / "m.nc", chunks={}),
    ]


def test_no_container_drops_its_mask(tmp_path):
    for each in masked_containers(tmp_path):
        assert nd.factorize(each, 1, seed=0).to_tensor()[0, 0] == pytest.approx(1, rel=1e-4)


class Counted:
    """A dataset that notes every box that is read."""

    def __init__(self, dataset):
        self.dataset, self.shape, self.dtype, self.chunks, self.boxes = (
            dataset,
            dataset.shape,
            dataset.dtype,
            dataset.chunks,
            [],
        )

    def __getitem__(self, box):
        self.boxes.append(box)
        return self.dataset[box]


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"pooled": 0}])
@pytest.mark.slow
def test_a_file_eight_times_the_limit_is_read_along_its_chunks(options, tmp_path):
    values, limit = np.random.default_rng(0).random((128, 128, 128)), 2 << 20
    settings = {
        "seed": 0,
        "restarts": 1,
        "max_iter": 2,
        "tol": 0,
        "solver": "auto" if "pooled" in options else "pg",
    } | options
    with h5py.File(tmp_path / "x.h5", "w") as file:
        counted = Counted(file.create_dataset("x", data=values, chunks=(16, 16, 16)))
        expected = nd.factorize(values, 2, **settings)
        tracemalloc.start()
        fit = nd.factorize(counted, 2, memory_limit=limit, **settings)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < limit and fit.loss == pytest.approx(expected.loss)
    assert all((side.start or 0) % 16 == 0 for box in counted.boxes for side in box)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("limit", [None, 1 << 20])
def test_anndata_keeps_its_names_in_memory_and_backed(form, limit, tmp_path):
    counts = np.random.default_rng(0).poisson(0.7, (200, 150)).astype(float)
    data = anndata.AnnData(form(counts), var=pd.DataFrame(index=[f"gene {i}" for i in range(150)]))
    data.write_h5ad(tmp_path / "x.h5ad")
    for each in (data, data[:], nd.read_tensor(tmp_path / "x.h5ad")):
        fit = nd.factorize(each, 2, memory_limit=limit if each.isbacked else None, **BRIEF)
        assert fit.loss == pytest.approx(nd.factorize(counts, 2, **BRIEF).loss)
        assert fit.labelled_factors["var"].index[3] == "gene 3"
    pd.testing.assert_frame_equal(fit.transform(data[:5, ::-1]), fit.transform(data[:5]), atol=1e-6)


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, pyarrow.Table.from_pandas, lambda frame: polars.from_pandas(frame).lazy()]
)
def test_polars_and_arrow_tables_go_where_pandas_ones_do(convert):
    long = labelled().to_dataframe().reset_index().assign(day=lambda frame: pd.to_datetime(frame.dose, unit="D"))
    long.loc[3, "x"] = None
    fits = [
        nd.factorize(nd.from_frame(each, ["who", "day", "cell"], "x"), 2, {"day": "concave"}, **BRIEF)
        for each in (long, convert(long))
    ]
    np.testing.assert_allclose(fits[1].predict(convert(long)), fits[0].predict(long))
    wide = pd.DataFrame(CUBE[..., 0], columns=list("vwxyz"))
    fit = nd.factorize(convert(wide), 2, cell_weights=convert(wide[list("zyxwv")]), **BRIEF)
    assert fit.loss == pytest.approx(nd.factorize(wide, 2, cell_weights=wide, **BRIEF).loss)
    pd.testing.assert_frame_equal(fit.transform(convert(wide)), fit.transform(wide))
    np.testing.assert_allclose(nd.project(convert(wide), dim=0), nd.project(wide, dim=0))


def test_an_enum_orders_its_mode_and_a_column_weighs_the_rows():
    frame = polars.DataFrame(
        {"dose": polars.Series(["high", "low", "mid"], dtype=polars.Enum(["low", "mid", "high"])), "x": [3.0, 1, 2]}
    )
    fit = nd.factorize(nd.from_frame(frame, ["dose"], "x"), 1, "increasing", seed=0)
    assert fit.labels == (("low", "mid", "high"),) and fit.loss < 1e-12
    np.testing.assert_allclose(nd.project(frame["x"], weights=pyarrow.array([3.0, 1, 0])), 2.5)


def test_a_split_fit_reads_only_its_own_slices(tmp_path):
    write_hdf5(tmp_path / "x.h5")
    counted = Counted(nd.read_tensor(tmp_path / "x.h5"))
    shard = _shard(read_data(counted), 0, SimpleNamespace(index=1, count=3))
    counted.boxes.clear()
    assert nd.factorize(shard, 2, **BRIEF).loss == pytest.approx(nd.factorize(CUBE[2:4], 2, **BRIEF).loss)
    assert counted.boxes and all(2 <= box[0].start < box[0].stop <= 4 for box in counted.boxes)
