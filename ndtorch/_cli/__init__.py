"""The `ndtorch` command."""

import argparse
import warnings
from collections.abc import Sequence

from .._base.checks import ConvergenceWarning, ModelWarning
from .arguments import UsageError, parser
from .check import check
from .fit import fit
from .report import report
from .show import show


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, or 1 for an error, 2 for wrong usage and 130 for Ctrl-C."""
    try:
        options = parser().parse_args(arguments)
        with warnings.catch_warnings():
            for category in (ConvergenceWarning, ModelWarning, RuntimeWarning):
                warnings.simplefilter("default" if category is RuntimeWarning else "always", category)
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            return {"fit": fit, "show": show, "check": check, "compile": _compile}[options.command](options)
    except KeyboardInterrupt:
        report("error", "interrupted")
        return 130
    except (UsageError, ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError) as error:
        report("error", str(error) or type(error).__name__)
        return 2 if isinstance(error, UsageError) else 1


def _compile(_: argparse.Namespace) -> int:
    print("There is nothing to do: the CPU kernels were compiled when ndtorch was installed.")
    return 0
