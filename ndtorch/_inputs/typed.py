"""The cells of a table, from text to numbers, dates or labels. What could be read in two ways is refused by name."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

BLANKS = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_GROUP_MARKS = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_NUMBER = {
    point: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d+)([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?", re.A
    )
    for point, group in (".,", ",.")
}
_YEAR_FIRST = re.compile(r"\d{4}([-/])\d\d?(\1\d\d?([ T].+)?)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)( .+)?")
_NAMED_MONTH = re.compile(
    r"(\d\d?[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+(\d\d?,? )?\d{4}", re.I
)


class Cells(NamedTuple):
    columns: Mapping[str, Any]  # lists of text, or Series
    rows: Sequence[int]  # each one's number in the file
    row_word: str


class _Text(NamedTuple):
    """A column, as its distinct texts and which of them each row has."""

    name: str
    texts: list[str]
    codes: np.ndarray
    cells: Cells

    def error(self, text: str, problem: str) -> ValueError:
        row = self.cells.rows[int(np.argmax(self.codes == self.texts.index(text)))]
        return ValueError(f"{text!r}, in {self.cells.row_word} {row} of the column {self.name!r}, {problem}")

    @property
    def given(self) -> list[str]:
        return [text for text in self.texts if text.casefold() not in _MISSING]


def typed(
    cells: Cells,
    modes: Collection[str],
    numbers: Collection[str],
    ordered: Collection[str],
    decimal: str | None,
    delimiter: str | None,
) -> dict[str, Any]:
    texts = {name: text for name in cells.columns if (text := _as_text(name, cells))}
    numeric = [
        column
        for name, column in texts.items()
        if name in numbers or _are_numbers(column, may_be_codes=name not in ordered)
    ]
    point, names = decimal or _decimal_mark(numeric, delimiter), {column.name for column in numeric}
    columns = dict(cells.columns)
    for name, column in texts.items():
        if name in names:
            values = _numbers(column, point, name in modes)
        else:
            values = _dates(column) if _are_dates(column) else _labels(column, name in modes, name in ordered)
        columns[name] = values[column.codes]
    for name in modes:
        if (is_missing := np.asarray(_pandas().isna(columns[name]))).any():
            where = f"{cells.row_word} {cells.rows[int(is_missing.argmax())]}"
            raise ValueError(
                f"{where} has no label in the column {name!r}; fill it in, or remove that {cells.row_word}"
            )
    return columns


def _pandas() -> Any:
    import pandas

    return pandas


def _as_text(name: str, cells: Cells) -> _Text | None:
    """None for a column that its file has typed already."""
    column = cells.columns[name]
    if not isinstance(column, list):
        if hasattr(column, "cat") or _pandas().api.types.infer_dtype(column) != "string":
            return None
        column = [text.strip(BLANKS) for text in column.fillna("")]
    codes, texts = _pandas().factorize(np.array(column, object))
    return _Text(name, texts.tolist(), codes, cells)


def _bare(text: str) -> str:
    return _GROUP_MARKS.sub("", text.replace("\u2212", "-"))


def _marks_of(text: str) -> set[str]:
    """The decimal marks under which it is a number."""
    return {point for point, pattern in _NUMBER.items() if pattern.fullmatch(_bare(text))}


def _are_numbers(column: _Text, may_be_codes: bool) -> bool:
    """Codes with leading zeros, such as postal ones, stay text unless they are to be ordered."""
    has_zeros = may_be_codes and any(re.fullmatch(r"0\d+", text) for text in column.texts)
    return bool(column.given) and all(map(_marks_of, column.given)) and not has_zeros


def _decimal_mark(columns: Iterable[_Text], delimiter: str | None) -> str:
    """The first number that has only one reading decides for the whole file."""
    doubtful = None
    for column in columns:
        for text in column.given:
            marks = _marks_of(text)
            if len(marks) == 1:
                return marks.pop()
            is_usual = ("," in text) == (delimiter == ";")  # a decimal comma goes with semicolons
            if marks and re.search("[.,]", text) and not is_usual and doubtful is None:
                doubtful = column.error(text, "is ambiguous: that mark may be the decimal one, or group thousands")
    if doubtful:
        raise ValueError(f"{doubtful}; pass --decimal . or --decimal ,")
    return "," if delimiter == ";" else "."


def _numbers(column: _Text, point: str, are_labels: bool) -> np.ndarray:
    values: list[float] = []
    for text in column.texts:
        if text.casefold() in _MISSING:
            values.append(np.nan)
            continue
        if point not in (marks := _marks_of(text)):
            other = f" with the decimal mark {point!r}, which the file has elsewhere" if marks else ""
            raise column.error(text, f"is not a number{other}; mend it, or leave the cell empty if it is missing")
        plain = _bare(text).replace("," if point == "." else ".", "").replace(",", ".")
        values.append(int(plain) if are_labels and plain.lstrip("+-").isdecimal() else float(plain))
    return np.array(values)


def _are_dates(column: _Text) -> bool:
    patterns = _YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH
    return bool(column.given) and all(any(each.fullmatch(text) for each in patterns) for text in column.given)


def _dates(column: _Text) -> Any:
    """A day above 12 shows whether days or months come first. With dots, days do."""
    found = [match for text in column.given if (match := _YEAR_LAST.fullmatch(text))]
    is_day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    is_month_first = any(int(match[3]) > 12 for match in found)
    for match in found:
        if len(match[4]) == 2 or (is_day_first == is_month_first and match[1].zfill(2) != match[3].zfill(2)):
            raise column.error(match[0], "is an ambiguous date; write dates as YYYY-MM-DD")

    def date(text: str) -> Any:
        if text.casefold() in _MISSING:
            return _pandas().NaT
        if match := _YEAR_LAST.fullmatch(text):
            day, month = (match[1], match[3]) if is_day_first else (match[3], match[1])
            text = f"{match[4]}-{month}-{day}{match[5] or ''}"
        try:
            stamp = _pandas().Timestamp(text)
        except ValueError:
            raise column.error(match[0] if match else text, "is not a date") from None
        return stamp.tz_convert(None) if stamp.tzinfo else stamp

    return _pandas().DatetimeIndex([date(text) for text in column.texts])


def _labels(column: _Text, is_mode: bool, is_ordered: bool) -> np.ndarray:
    """In a mode, "NA" is a label like any other."""
    if is_ordered and column.given:
        odd = [text for text in column.given if not (_marks_of(text) or _YEAR_FIRST.fullmatch(text))]
        raise column.error(
            (odd or column.given)[0],
            "is neither a number nor a date like the others, so that mode has no order; mend it, or give --order a "
            "poset's JSON file with the labels",
        )
    missing = {""} if is_mode else _MISSING
    labels = [None if text.casefold() in missing else unicodedata.normalize("NFC", text) for text in column.texts]
    return np.array(labels, object)
