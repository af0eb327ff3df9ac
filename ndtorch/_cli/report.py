"""Errors and warnings, a line each."""

import sys


def report(kind: str, message: object) -> None:
    sys.stderr.write(f"ndtorch: {kind}: {' '.join(str(message).split())}\n")
