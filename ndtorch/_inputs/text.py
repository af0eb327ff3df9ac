"""Text files as people save them: compressed or not, in UTF-8 or UTF-16, with any line ending."""

import bz2
import codecs
import contextlib
import gzip
import io
import json
import lzma
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._base import checks
from .._base.types import Array
from .._orders.poset import Poset

OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MOST_POSET_BYTES = 1 << 28
# A string that never closes matches too. Otherwise each quote in it would begin another search to the end.
_STRING_OR_COMMENT = re.compile(r'("(?:\\.?|[^"\\])*+"?)|(?://|#)[^\n]*')


def open_text(path: Path) -> IO[str]:
    """A byte that is not UTF-8 can only matter outside a comment, and is reported there."""
    opener = OPENERS.get(path.suffix.lower(), open)
    with opener(path, "rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(opener(path, "rb"), "utf-16" if wide else "utf-8-sig", "surrogateescape")


def read_poset(path: Path) -> Poset:
    """From JSON: {"elements": a count or a list of labels, "relations": [[lower, upper], ...]}."""
    try:
        with open_text(path) as file:
            text = file.read(_MOST_POSET_BYTES + 1)
        if len(text) > _MOST_POSET_BYTES:
            raise ValueError(f"it is longer than {_MOST_POSET_BYTES:,} characters")
        text = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", text)
        if re.search("[\udc80-\udcff]", text):
            raise ValueError("it is not UTF-8 or UTF-16 text")
        content = json.loads(text, object_pairs_hook=_distinct_keys)
        if not isinstance(content, dict) or content.keys() != {"elements", "relations"}:
            found = (
                f"the keys {checks.listing(content)}" if isinstance(content, dict) else f"a {type(content).__name__}"
            )
            raise ValueError(f'expected an object with "elements" and "relations", but found {found}')
        return Poset(content["elements"], content["relations"])
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"cannot read the poset in {path}: {error}") from None


def read_coordinates(path: Path) -> Array:
    """Numbers or ISO dates, a line each. `#` begins a comment."""
    with open_text(path) as file:
        words = [word for line in file if (word := line.partition("#")[0].strip(' \t\n\ufeff\xa0\x1a"'))]
    for dtype in ("f8", "M8[us]"):
        with contextlib.suppress(ValueError):
            return np.array(words, dtype)
    raise ValueError(f"{path} must hold one number or ISO date on each line, but holds {checks.listing(words)}")


def _distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"a key is repeated among {checks.listing(key for key, _ in pairs)}")
    return dict(pairs)
