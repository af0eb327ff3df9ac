"""Each reader beside its format's own library, on files written with that library's defaults and usual options."""

import struct

import anndata
import cftime
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import ndtorch as nd
from ndtorch._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:numpy.ndarray size changed")
TABLE = np.outer([1.0, 2, 3], [0, 2, 3, 4])
MASKED = np.ma.masked_equal(TABLE, 6)
DOSES = [8, 0, 2, 4]


def write_netcdf(path, dtype, attributes, form="NETCDF4", group=None, **options):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("who", None), file.createDimension("dose", 4)
        file.createVariable("dose", "i4", ["dose"])[:] = DOSES
        variable = (file.createGroup(group) if group else file).createVariable("x", dtype, ["who", "dose"], **options)
        variable.setncatts(attributes)
        variable[:] = MASKED


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("dtype", "attributes", "options"),
    [
        ("f8", {}, {}),
        ("f4", {}, {}),
        ("i2", {}, {}),
        ("i4", {}, {"fill_value": -1}),
        ("f4", {"missing_value": np.float32(-9)}, {}),
        ("i2", {"scale_factor": 0.01, "add_offset": 3.0}, {}),
        ("f8", {"valid_range": [1.0, 9.0]}, {}),
        ("i2", {"scale_factor": np.float32(0.5), "valid_max": np.int16(20)}, {"fill_value": -32767}),
    ],
)
def test_netcdf_is_read_as_netcdf4_reads_it(form, dtype, attributes, options, tmp_path):
    write_netcdf(tmp_path / "x.nc", dtype, attributes, form, **options)
    found, expected = nd.read_tensor(tmp_path / "x.nc"), netCDF4.Dataset(tmp_path / "x.nc")["x"][:]
    assert expected.mask.any() and found.dose.values.tolist() == DOSES
    assert_allclose(found, expected.astype(float).filled(np.nan), atol=1e-6)
    assert_allclose(nd.factorize(found, 1, seed=0).to_tensor()[:, 1:], TABLE[:, 1:], atol=1e-3)


@pytest.mark.parametrize(("name", "group"), [("x.h5", None), ("x.nc", "a/b"), ("x.h5", "a")])
def test_netcdf_is_known_by_its_content_and_groups_inherit_labels(name, group, tmp_path):
    write_netcdf(tmp_path / name, "i2", {"scale_factor": 0.01}, group=group)
    for key in (None, f"{group or ''}/x"):
        found = nd.read_tensor(tmp_path / name, key)
        assert_allclose(found, MASKED.filled(np.nan))
        assert found.dose.values.tolist() == DOSES


def test_the_published_file_of_default_fills(data_folder):
    found = nd.read_tensor(f"{data_folder}/files/default_fill.nc", "azi_angle_trip")
    expected = netCDF4.Dataset(f"{data_folder}/files/default_fill.nc")["azi_angle_trip"][:]
    assert_array_equal(found, expected.filled(np.nan))


def test_a_fill_value_that_another_reader_left_is_named(tmp_path):
    write_netcdf(tmp_path / "x.nc", "f4", {})
    with pytest.warns(UserWarning, match="NetCDF's mark"):
        nd.factorize(xarray.open_dataarray(tmp_path / "x.nc"), 1, max_iter=0, tol=0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("group", [None, "a/b"])
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}])
def test_zarr_is_read_as_xarray_reads_it(version, group, packing, tmp_path):
    written = xarray.DataArray(MASKED.filled(np.nan), {"dose": DOSES}, ["who", "dose"], "x")
    written.to_zarr(tmp_path / "x.zarr", group=group, zarr_format=version, encoding={"x": packing})
    for key in (None, f"{group or ''}/x"):
        xarray.testing.assert_allclose(nd.read_tensor(tmp_path / "x.zarr", key), written)


def test_zarrs_default_fill_is_a_zero(tmp_path):
    group = zarr.open_group(tmp_path / "x.zarr", zarr_format=2)
    group.create_array("x", data=TABLE, attributes={"_ARRAY_DIMENSIONS": ["who", "dose"]})
    group.create_array("dose", data=np.array(DOSES), attributes={"_ARRAY_DIMENSIONS": ["dose"]})
    with pytest.warns(UserWarning, match="zeros are read as data"):
        found = nd.read_tensor(tmp_path / "x.zarr")
    assert_array_equal(found, TABLE)
    assert found.dose.values.tolist() == DOSES


def test_hdf5_links_are_keys_and_packing_is_named(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["a/x"] = TABLE
        file["soft"], file["z"] = h5py.SoftLink("/a/x"), file["a/x"]
        file.create_dataset("packed", data=TABLE).attrs["scale_factor"] = 0.1
    for key in ("soft", "/z", "a/x"):
        assert_array_equal(nd.read_tensor(tmp_path / "x.h5", key), TABLE)
    with pytest.warns(UserWarning, match="scale_factor"):
        nd.read_tensor(tmp_path / "x.h5", "packed")


def through_parquet(frame, folder):
    frame.to_parquet(folder / "x.parquet")
    return pyarrow.parquet.read_table(folder / "x.parquet")


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame, _: pyarrow.Table.from_pandas(frame),
        lambda frame, _: pyarrow.RecordBatch.from_pandas(frame),
        through_parquet,
        lambda frame, _: polars.DataFrame(
            {"level": polars.Series(frame.level.astype(object).where(frame.level.notna(), None).tolist())}
        ).with_columns(polars.col("level").cast(polars.Enum(["lo", "mid", "hi"])), x=frame.x.to_numpy()),
    ],
)
@pytest.mark.parametrize("levels", [["hi", "lo", "mid", "hi"], ["hi", None, "lo", None]])
def test_categories_keep_their_order_and_their_nulls(convert, levels, tmp_path):
    frame = pd.DataFrame({"level": pd.Categorical(levels, ["lo", "mid", "hi"], True), "x": [1.0, 2, 4, 8]})
    found, expected = (
        nd.factorize(nd.from_frame(each, ["level"], "x", repeats="sum"), 1, seed=0)
        for each in (convert(frame, tmp_path), frame)
    )
    assert str(found.labels) == str(expected.labels) and (None in levels or found.labels == (("lo", "mid", "hi"),))
    assert_allclose(found.to_tensor(), expected.to_tensor())


def test_matlabs_own_files(data_folder):
    for key, kind in (("s.testTable", "table"), ("s.testDatetime", "datetime"), (None, "table")):
        with pytest.raises(ValueError, match=f"class {kind}"):
            nd.read_tensor(f"{data_folder}/files/matlab73_table.mat", key)
    assert_array_equal(nd.read_tensor(f"{data_folder}/files/matlab73_arrays.mat", "a2x2"), [[1, 3], [4, 2]])


def matlab_string(name):
    """A `string`, as version 5 holds it: an opaque object, whose numbers are a handle."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, each) for each in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, handle))


def test_matlab_objects_beside_a_matrix_are_passed_over_and_refused_by_class(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"x": TABLE, "cells": np.array([[1.0], "a"], object)})
    path.write_bytes(path.read_bytes() + matlab_string(b"first") + matlab_string(b"second"))
    assert_array_equal(nd.read_tensor(path), TABLE)
    for key, kind in (("second", "string"), ("cells", "cell")):
        with pytest.raises(ValueError, match=f"class {kind}"):
            nd.read_tensor(path, key)


@pytest.mark.parametrize(
    "text",
    [
        "matrix\n2 \n2 3 \n1\n4\n2\n5\n3\n6\n",
        "matrix\r\n2 \r\n2 3 \r\n1\r\n4\r\n2\r\n5\r\n3\r\n6\r\n",
        "matrix\n2\n2 3\n1\n2\n3\n4\n5\n6\n",
        "matrix\n2 \n2 3 \n1 2 3 \n4 5 6 \n",
    ],
)
def test_a_matrix_of_tensor_toolbox_or_of_pyttb(text, tmp_path):
    (tmp_path / "m.txt").write_bytes(text.encode())
    assert_array_equal(nd.read_tensor(tmp_path / "m.txt"), [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize("layout", ["coordinate", "array"])
def test_matrix_market_numbers_are_read_whole_or_refused(field, layout, tmp_path):
    def read(number):
        cell = f"1 1 1\n1 1 {number}" if layout == "coordinate" else f"1 1\n{number}"
        (tmp_path / "x.mtx").write_text(f"%%MatrixMarket matrix {layout} {field} general\n% a comment\n{cell}\n")
        return nd.read_tensor(tmp_path / "x.mtx").sum()

    assert [read(each) for each in ("3.0D+02", "1e+05", "2.7", "+4", "-1.5d-1")] == [300, 1e5, 2.7, 4, -0.15]
    for number in ("2,5", "1.5+100", "3x", "0x10", "1 2", "1_000", "1e"):
        with pytest.raises(ValueError, match="but a line is"):
            read(number)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_is_read_as_scipy_wrote_it(symmetry, form, tmp_path):
    scipy.io.mmwrite(tmp_path / "x.mtx", form(TABLE.T @ TABLE * 1e-30), symmetry=symmetry)
    found = nd.read_tensor(tmp_path / "x.mtx")
    assert_allclose(scipy.sparse.coo_array(found).toarray(), TABLE.T @ TABLE * 1e-30)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("order", ["increasing", "concave"])
def test_climate_dates_order_interpolate_and_save(calendar, order, tmp_path):
    def dates(days):
        return cftime.num2date(days, "days since 2004-02-20", calendar)

    xarray.DataArray([[3.0, 1, 2]], {"time": dates([40, 0, 20])}, ["site", "time"], "x").to_netcdf(tmp_path / "x.nc")
    flags = ["--rank", "1", "--order", f"time={order}", "--quiet", "--out", str(tmp_path / "fit.npz")]
    assert main(["fit", str(tmp_path / "x.nc"), *flags]) == 0
    fit = nd.load(tmp_path / "fit.npz")
    assert_allclose(fit.predict({0: 0, "time": dates([5, 30])}), [1.25, 2.5], rtol=1e-5)
    assert fit.to_xarray().indexes["time"].calendar == calendar and fit.labels[1] == tuple(dates([40, 0, 20]))
    with pytest.raises(ValueError, match="calendar"):
        fit.predict({0: 0, "time": [np.datetime64("2004-03-01")]})


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("has_x", [True, False])
def test_a_layer_of_anndata(form, has_x, tmp_path):
    names = pd.DataFrame(index=list("abc")), pd.DataFrame(index=list("wxyz"))
    anndata.AnnData(TABLE + 1 if has_x else None, *names, layers={"counts": form(TABLE)}).write_h5ad(
        tmp_path / "x.h5ad"
    )
    for key in ("counts", "layers/counts", *([] if has_x else [None])):
        fit = nd.factorize(nd.read_tensor(tmp_path / "x.h5ad", key), 1, seed=0)
        assert_allclose(fit.to_tensor(), TABLE, atol=1e-6)
        assert fit.labels[1] == tuple("wxyz")
    anndata.AnnData(None, *names).write_h5ad(tmp_path / "empty.h5ad")
    with pytest.raises(ValueError, match="no X"):
        nd.read_tensor(tmp_path / "empty.h5ad")


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_absent_cells_of_backed_anndata_can_be_missing_under_a_limit(form, tmp_path):
    counts = form(np.random.default_rng(0).poisson(0.7, (200, 150)))
    anndata.AnnData(counts).write_h5ad(tmp_path / "x.h5ad")
    options = {"absent": "missing", "seed": 0, "restarts": 1, "max_iter": 5, "tol": 0, "solver": "hals"}
    fit = nd.factorize(nd.read_tensor(tmp_path / "x.h5ad"), 2, memory_limit=1 << 20, **options)
    assert fit.loss == pytest.approx(nd.factorize(counts, 2, **options).loss)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": ["2024-01-02", "2024-01-10", "2024-02-01"]}, "to_datetime"),
        ({"t": ["1/2/2024", "10/2/2024", "1/3/2024"]}, "to_datetime"),
        ({"t": ["1", "10", "2"]}, "to_numeric"),
        ({"t": ["950", "1,200", "1,500"]}, "thousands"),
        ({"y": ["950", "1,200", "1,500"]}, "'1,200'.*thousands"),
        ({"y": ["950", "n.d.", "7"]}, "'n.d.'"),
        ({"t": [1, None, None], "y": [1, None, None]}, "2 of the table's rows are blank"),
    ],
)
@pytest.mark.parametrize("order", ["increasing", "convex"])
def test_a_message_about_a_long_table_names_the_cause(columns, message, order):
    with pytest.raises((ValueError, TypeError), match=message):
        nd.factorize(nd.from_frame(pd.DataFrame({"t": [1, 2, 3], "y": [1, 2, 3]} | columns), ["t"], "y"), 1, order)


@pytest.mark.parametrize("other", ["a b ", "A B", "a  b"])
def test_labels_that_differ_only_in_spaces_or_case(other):
    with pytest.warns(UserWarning, match="spaces or case"):
        nd.from_frame(pd.DataFrame({"who": ["a b", other], "y": [1, 2]}), ["who"], "y")
