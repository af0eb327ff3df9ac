"""`ndtorch fit` on long tables as people save them, and what `ndtorch show` writes."""

import csv
import gzip

import numpy as np
import pandas
import pytest

import ndtorch as nd
from ndtorch._cli import main

DAYS = pandas.to_datetime(["2024-01-02", "2024-02-01", "2024-03-25"])
FRAME = pandas.DataFrame(
    [(site, dose, day) for site in ("NA", "Zürich", "=1+1") for dose in (0.5, 2, 1200) for day in DAYS],
    columns=["site", "dose", "day"],
)
FRAME["y"] = np.random.default_rng(0).uniform(900, 1500, len(FRAME)).round(2)
FRAME.loc[4, "y"] = np.nan
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
FLAGS = "--modes site,dose,day --value y --order dose=increasing --order day=curve:decreasing"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(content, flags=FLAGS, name="table.csv"):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return main(f"fit {name} --rank 1 --seed 0 --restarts 1 --quiet --out fit.npz {flags}".split())


def assert_is_the_clean_fit():
    orders = {"dose": "increasing", "day": nd.Curve("decreasing")}
    expected = nd.factorize(nd.from_frame(FRAME, ["site", "dose", "day"], "y"), 1, orders, restarts=1, seed=0)
    found = nd.load("fit.npz")
    assert found.labels == expected.labels
    np.testing.assert_array_equal(found.to_tensor(), expected.to_tensor())


VARIANTS = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace(";1200,0;", ";1.200;"),
    "quoted thousands": CLEAN.replace(",1200.0,", ',"1,200",'),
    "Excel": ("sep=;\n" + GERMAN).replace("\n", ";;\r\n").encode("cp1252"),
    "mark and title": "\ufeffAssay 7, by site\n\n" + CLEAN.replace("\nZ", "\n\n,,,\nZ") + "\n\n",
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "missing as a word": CLEAN.replace(",\n", ",N/A\n"),
    "day first": FRAME.to_csv(index=False, date_format="%d/%m/%Y"),
    "month first": FRAME.to_csv(index=False, date_format="%m/%d/%Y"),
    "months by name": FRAME.to_csv(index=False, date_format="%d %b %Y"),
    "times": FRAME.to_csv(date_format="%Y-%m-%dT%H:%M:%SZ"),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_form_gives_the_fit_of_the_clean_table(content):
    assert run(content) == 0
    assert_is_the_clean_fit()


@pytest.mark.parametrize("name", ["table.parquet", "table.csv.gz"])
def test_parquet_and_compressed_text(name):
    parquet = FRAME.assign(day=FRAME.day.astype(str)).set_index("site").to_parquet()
    assert run(gzip.compress(CLEAN.encode()) if name.endswith("gz") else parquet, name=name) == 0
    assert_is_the_clean_fit()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\nx,01/02/2024,1\nx,03/02/2024,2\n", "'01/02/2024', in line 2 of the column 'b', is an ambiguous date"),
        ("a,b,y\nx,2024-02-30,1\n", "'2024-02-30', in line 2 of the column 'b', is not a date"),
        ("title\n\na;b;y\nx;1;5\nx;2;1.234\n", "'1.234', in line 5 of the column 'y', is ambiguous"),
        ('a,b,y\nx,1,"1,234"\n', "'1,234', in line 2 of the column 'y', is ambiguous"),
        ("a;b;y\nx;1;1,5\nx;2;1.5\n", "'1.5', in line 3 of the column 'y', is not a number with the decimal mark ','"),
        ("a,b,y\nx,1,<0.1\n", "'<0.1', in line 2 of the column 'y', is not a number"),
        ("a,b,y\nx,1,1\nx,high,2\n", "'high', in line 3 of the column 'b', is neither a number"),
        ("a,b,y\nx,1,1,234\n", "line 2 has 4 cells"),
        ("a,b,y\nx,1,1\nTotal,,1\n", "line 3 has no label in the column 'b'"),
        ("a,b,z\nx,1,1\n", "no column 'y'; its columns seem to be 'a', 'b', 'z'"),
        ("a,b,y,y\nx,1,1,2\n", "several columns named 'y'"),
        ("a,b,y\n", "no row"),
        ("a,b,y\nx,1,1\nx,1,2\n", "--repeats mean"),
    ],
)
def test_what_is_unclear_is_refused_by_its_cell(content, message, capsys):
    assert run(content, "--modes a,b --value y --order b=increasing") == 1
    assert message in capsys.readouterr().err


def test_the_decimal_mark_can_be_named_and_codes_keep_their_zeros():
    for mark, value in ((".", 1.234), (",", 1234)):
        assert run("a;y\n007;1.234\n", f"--modes a --value y --decimal {mark}") == 0
        assert nd.load("fit.npz").predict({"a": "007"}) == pytest.approx(value)


def test_weights_repeats_pooling_and_covariates():
    rng = np.random.default_rng(0)
    rows = pandas.DataFrame({"id": np.arange(240) % 20, "t": np.arange(240) // 40, "w": rng.integers(1, 4, 240)})
    rows = rows.assign(
        arm=np.where(rows.id % 2, "drug", "placebo"), y=(3 + rows.id % 5) * (1 + rows.t) + rng.random(240)
    )
    assert run(rows.to_csv(), "--modes id,t --value y --weights w --repeats mean --pooled id --covariates arm") == 0
    table = nd.from_frame(rows, ["id", "t"], "y", weights="w", repeats="mean")
    expected = nd.factorize(table, 1, pooled="id", covariates=rows[["id", "arm"]], restarts=1, seed=0)
    pandas.testing.assert_frame_equal(nd.load("fit.npz").prior_coefficients, expected.prior_coefficients)


def test_show_writes_the_factors_and_their_figure(capsys):
    run(CLEAN)
    assert main(["show", "fit.npz", "--csv", "factors.csv", "--figure", "factors.png"]) == 0
    with open("factors.csv", encoding="utf-8") as file:
        header, weights, *rows = csv.reader(file)
    fit = nd.load("fit.npz")
    assert header == ["mode", "label", "component 0"] and float(weights[2]) == fit.weights[0]
    assert [row[1] for row in rows[:4]] + rows[-1][:2] == ["NA", "Zürich", "'=1+1", "0.5", "day", "2024-03-25"]
    assert [float(row[2]) for row in rows] == np.vstack(fit.factors)[:, 0].tolist()
    with open("factors.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"
    assert main(["show", "fit.npz", "--csv", "fit.npz"]) == 1 and "overwrite" in capsys.readouterr().err
