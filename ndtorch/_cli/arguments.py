"""The command line's grammar."""

import argparse
import csv
import re
from pathlib import Path
from typing import NoReturn

from .._backends import BACKENDS
from .._base.version import __version__
from .._losses import PUBLIC, LossParameters
from .._solvers.choice import SOLVERS

_TENSOR_FILES = "a .npy, .npz, .pt, .mat, .h5, .h5ad, .nc or .zarr file"


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])(i?))?b?", text.strip().lower())
    if not match:
        raise ValueError(text)
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def mode(text: str) -> int | str:
    """Its number, or its name in a file with labels."""
    return int(text) if re.fullmatch(r"-?\d+", text) else text


def order(text: str) -> tuple[int | str, str]:
    match = re.fullmatch(r"([^=]+)=(.+)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"expected MODE=ORDER, such as 1=increasing, but got {text!r}")
    return mode(match[1]), match[2]


def loss(text: str) -> float | str | LossParameters:
    """A name, a beta, or NAME:VALUE for a loss of `ndtorch.losses`. A negative binomial may end in `exposures`."""
    if match := re.fullmatch(r"(negative-binomial(?::[^,]+)?)[:,](exposures|replicates)", text):
        return PUBLIC["negative-binomial"](getattr(loss(match[1]), "dispersion", None), weights=match[2])
    name, _, value = text.partition(":")
    try:
        number = float(value or name)
    except ValueError:
        number = None
    if not value:
        return text if number is None else number
    if name not in PUBLIC:
        raise argparse.ArgumentTypeError(f"only {', '.join(PUBLIC)} take a value, but got {text!r}")
    try:
        return PUBLIC[name](value if number is None else number)
    except (ValueError, TypeError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def names(text: str) -> list[str]:
    found = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [""])]
    if not all(found):
        raise argparse.ArgumentTypeError(f"expected names with commas between them, but got {text!r}")
    return found


def split(text: str) -> int | str:
    return text if text == "restarts" else int(text)


def shape(text: str) -> list[int]:
    return [int(each) for each in re.split("[x,]", text)]


def parser() -> argparse.ArgumentParser:
    """An option that is not given is absent, so that the defaults are those of `factorize`."""
    top = _Parser(prog="ndtorch", description="Order-constrained tensor factorization.")
    top.add_argument("--version", action="version", version=f"ndtorch {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{fit,show,check}")
    show = commands.add_parser("show", help="summarise a saved fit")
    show.add_argument("file", type=Path)
    show.add_argument("--csv", type=Path, help="write the weights and factors to this file")
    show.add_argument("--figure", type=Path, help="draw the factors in this .png, .pdf or .svg file")
    commands.add_parser("compile")  # does nothing; scripts written for 0.1.0 call it
    check = commands.add_parser("check", help="test and time this machine's backend against the CPU")
    check.add_argument("--device", help="by default the accelerator, if there is one")
    check.add_argument("--backend", choices=BACKENDS, default="auto")
    check.add_argument("--time", action="store_true", help="also time large default fits, for some minutes")
    fit = commands.add_parser("fit", help="factorize a tensor", argument_default=argparse.SUPPRESS, allow_abbrev=False)
    add = fit.add_argument
    add("data", type=Path, help=f"a long table in .csv, .tsv or .parquet; {_TENSOR_FILES}; or a tensor as text")
    add("--rank", type=int, required=True, help="the number of components")
    add("--out", type=Path, required=True, help="where to save the fit, for ndtorch.load")
    orders = (
        "increasing, decreasing, unimodal, convex, concave, none, a poset's JSON file, or a curve such as "
        "curve:increasing,concave,df=auto,log,at=ages.txt; a mode is a name, or counts from 0; may be repeated"
    )
    add("--order", type=order, action="append", default=[], metavar="MODE=ORDER", help=orders)
    table = fit.add_argument_group("a long table, with a row per measurement").add_argument
    table("--modes", type=names, default=None, help="the columns that label the cells, such as child,age")
    table("--value", default=None, help="the column of measurements; without it, rows are counted")
    table("--weights", default=None, help="a column of weights, such as exposures or trials")
    table("--repeats", choices=["error", "sum", "mean"], default=None, help="what several rows for one cell mean")
    table("--covariates", type=names, default=None, dest="described_by", help="columns that describe the pooled rows")
    table("--decimal", choices=[".", ","], default=None, metavar="MARK", help="the decimal mark, if it is ambiguous")
    add("--key", default=None, help="which array of a file that holds several")
    add("--shape", type=shape, default=None, help="of a .tns file, such as 40x30x20; by default its greatest indices")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        default=None,
        help="whether a .tns file begins with its sizes",
    )
    add("--index-base", type=int, choices=[0, 1], default=None, help="where a .tns file's indices begin")
    add("--signed", type=mode, action="append", metavar="MODE", help="a mode that may be negative; may be repeated")
    add("--pooled", type=mode, metavar="MODE", help="an unordered mode whose rows borrow strength from one another")
    add("--absent", choices=["zero", "missing"], help="what the unlisted cells of a sparse tensor are")
    add("--mask", type=Path, help="a file that is 1 where a cell is observed")
    add("--cell-weights", type=Path, help="a file of weights")
    add(
        "--loss",
        type=loss,
        help="gaussian, poisson, exponential, multinomial, binomial, negative-binomial, a real beta, or one with a "
        "value: binomial:logit, poisson:log, negative-binomial:0.2, negative-binomial:exposures, huber:1.5",
    )
    add("--solver", choices=["auto", *SOLVERS])
    add("--init", choices=["auto", "random", "als"])
    for name, kind in {"restarts": int, "max-iter": int, "tol": float, "seed": int, "l1": float, "l2": float}.items():
        add(f"--{name}", type=kind, help="as in ndtorch.factorize")
    add("--device", help="such as cuda")
    add("--dtype", choices=["float32", "float64"])
    add("--backend", choices=BACKENDS)
    add("--memory-limit", type=size, help="bytes of workspace, such as 512MiB or 2GB")
    add("--checkpoint", type=Path, help="a file to save the run to, and to resume from")
    add("--split", type=split, default="restarts", help="under torchrun: restarts (the default), or a mode to cut")
    add("--quiet", action="store_true", default=False, help="no progress bar or summary")
    return top
