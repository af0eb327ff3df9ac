"""Matrix Market files. SciPy reads a number only as far as it understands it, so each line is checked first."""

import io
import re
from pathlib import Path
from typing import Any

from .text import open_text

_WHOLE = rb"[+-]?\d++"
_REAL = rb"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?|nan|inf(?:inity)?)"
_VALUES_IN_A_LINE = {"pattern": 0, "complex": 2}
_HEADER = re.compile(rb"(?:[ \t]*+(?:%.*)?\n)*+.*\n")  # up to the line of sizes


def read_matrix_market(path: Path) -> Any:
    import scipy.io

    with open_text(path) as file:
        text = file.read().lstrip().rstrip("\x1a \n").encode("ascii", "replace") + b"\n"
    *_, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(text))
    if entries > 2 * len(text):  # SciPy would allocate for them first
        raise ValueError(f"its header announces {entries:,} entries, more than its {len(text):,} bytes can hold")
    found = _HEADER.match(text)
    header, body = (found[0], text[found.end() :].lower()) if found else (text, b"")
    indices, values = [_WHOLE] * 2 * (layout == "coordinate"), _VALUES_IN_A_LINE.get(field, 1)
    if line := _first_line_unlike(body, indices + [_REAL] * values):
        expected = f"{'two whole indices and ' * bool(indices)}{values} number{'s' * (values != 1)}"
        raise ValueError(f"expected {expected}, separated by spaces or tabs, but a line is {line[:80].decode()!r}")
    if "integer" in field and _first_line_unlike(body, [*indices, _WHOLE]):
        header = re.sub(rb"(?i)(unsigned-)?integer", b"real", header, count=1)
    body = body.replace(b"d", b"e").replace(b"+", b"")  # Fortran writes 3.0D+02
    return scipy.io.mmread(io.BytesIO(header + body), spmatrix=False)


def _first_line_unlike(body: bytes, fields: list[bytes]) -> bytes | None:
    """Blank lines and comments pass."""
    found = re.search(rb"(?m)^(?![ \t]*+(?:%s)?[ \t]*+(?:%%.*)?$).+" % rb"[ \t]++".join(fields), body)
    return found[0] if found else None
