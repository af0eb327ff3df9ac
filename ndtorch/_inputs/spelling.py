"""Numbers and dates that were left as text, and labels that were typed in two ways."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from .._base import checks

_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")
_WITH_COMMAS = re.compile(r"\s*[+-]?[\d.]*\d,[\d,.]+\s*")
_DATE = re.compile(r"\s*(\d{4}-\d\d|\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4})([ T]\d.*)?\s*")


def is_number_as_text(value: Any) -> bool:
    return isinstance(value, str) and bool(_NUMBER.fullmatch(value))


def remedy_for_text(values: Sequence[Any]) -> str | None:
    """The end of a message, if these are all numbers or dates that were read as text."""
    if not all(isinstance(value, str) for value in values):
        return None
    if all(map(_NUMBER.fullmatch, values)):
        return "; these are numbers stored as text, so convert them with pandas.to_numeric"
    if all(_NUMBER.fullmatch(value) or _WITH_COMMAS.fullmatch(value) for value in values):
        return "; a comma has left numbers as text, so read the file with thousands=',' or decimal=','"
    if all(map(_DATE.fullmatch, values)):
        return "; these are dates stored as text, so convert them with pandas.to_datetime"
    return None


def warn_of_near_duplicates(mode: Hashable, labels: Sequence[Any]) -> None:
    spellings: dict[str, str] = {}
    for label in (label for label in labels if isinstance(label, str)):
        if (first := spellings.setdefault(" ".join(label.split()).casefold(), label)) != label:
            checks.warn(
                f"the labels {first!r} and {label!r} of {mode!r} differ only in spaces or case, and are taken for two "
                "elements; if they are one, mend them, as with .str.strip().str.lower()",
                UserWarning,
            )
            return
