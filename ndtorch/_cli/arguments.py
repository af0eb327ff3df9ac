"""The command line's grammar."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from .._backends import BACKENDS
from .._base.version import __version__
from .._losses import PUBLIC, LossParameters
from .._solvers.choice import SOLVERS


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
    match = re.fullmatch(r"([\w-]+)=(.+)", text)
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


def split(text: str) -> int | str:
    return text if text == "restarts" else int(text)


def shape(text: str) -> list[int]:
    return [int(each) for each in re.split("[x,]", text)]


def parser() -> argparse.ArgumentParser:
    """An option that is not given is absent, so that the defaults are those of `factorize`."""
    top = _Parser(prog="ndtorch", description="Order-constrained tensor factorization.")
    top.add_argument("--version", action="version", version=f"ndtorch {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("show", help="summarise a saved fit").add_argument("file", type=Path)
    commands.add_parser("compile", help="does nothing, as the CPU kernels are compiled at installation")
    check = commands.add_parser("check", help="test and time this machine's backend against the CPU")
    check.add_argument("--device", help="by default the accelerator, if there is one")
    check.add_argument("--backend", choices=BACKENDS, default="auto")
    fit = commands.add_parser("fit", help="factorize a tensor", argument_default=argparse.SUPPRESS, allow_abbrev=False)
    add = fit.add_argument
    add("data", type=Path, help="a .npy, .npz, .pt, .mat, .h5, .h5ad, .nc or .zarr file, or a tensor as text")
    add("--rank", type=int, required=True, help="the number of components")
    add("--out", type=Path, required=True, help="where to save the fit, for ndtorch.load")
    orders = (
        "increasing, decreasing, unimodal, convex, concave, none, a poset's JSON file, or a curve such as "
        "curve:increasing,concave,df=8,at=ages.txt; modes count from 0; may be repeated"
    )
    add("--order", type=order, action="append", default=[], metavar="MODE=ORDER", help=orders)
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
