"""Long tables in CSV, TSV or Parquet files, as people and spreadsheets save them.

The standard library's `csv` splits the text, and pyarrow reads Parquet. `typed` then reads the cells.
"""

import csv
import itertools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._base import checks
from .._base.files import DAMAGE
from .frames import optional_library
from .text import OPENERS, open_text
from .typed import BLANKS, Cells, typed

_DAMAGE: tuple[type[Exception], ...] = (*DAMAGE, csv.Error)
_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE = 200  # the header


class Wanted(NamedTuple):
    """Columns, by name."""

    modes: Sequence[str]
    numbers: Sequence[str]
    covariates: Sequence[str] = ()
    ordered: Collection[str] = ()  # the modes whose labels must be numbers or dates

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.modes, *self.numbers, *self.covariates]))


def is_table(path: Path) -> bool:
    return _suffix(path) in (".csv", ".tsv", ".parquet", ".pq")


def _suffix(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in OPENERS else path).suffix.lower()


def read_table(path: Path, wanted: Wanted, decimal: str | None = None) -> Any:
    """The wanted columns, as a DataFrame."""
    pandas = optional_library("pandas", "a table")
    path.stat()  # a missing file is an OSError, and not damage
    try:
        cells, delimiter = _parquet(path, wanted) if _suffix(path) in (".parquet", ".pq") else _text(path, wanted)
        if not len(cells.rows):
            raise ValueError("it has no row below its header")
        return pandas.DataFrame(typed(cells, wanted.modes, wanted.numbers, wanted.ordered, decimal, delimiter))
    except _DAMAGE as error:
        raise ValueError(f"cannot read {path}: {' '.join(str(error).split())[:500] or 'it is truncated'}") from None


def _parquet(path: Path, wanted: Wanted) -> tuple[Cells, None]:
    optional_library("pyarrow", "a Parquet file")
    frame = optional_library("pandas", "a table").read_parquet(path)
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    header = [str(name) for name in frame.columns]
    if (positions := _positions(header, wanted.names)) is None:
        raise _lacking(header, wanted.names)
    is_filled = frame.notna().any(axis=1).to_numpy()
    columns = {name: frame.iloc[is_filled, at].reset_index(drop=True) for name, at in positions.items()}
    return Cells(columns, (1 + is_filled.nonzero()[0]).tolist(), "row"), None


def _lines(path: Path) -> Iterator[str]:
    """A line that is not UTF-8 is taken for Windows-1252, as Excel writes it."""
    with open_text(path) as file:
        for line in file:
            if "\0" in line:
                raise ValueError("it is not text in UTF-8, UTF-16 or Windows-1252")
            try:
                line.encode()
            except UnicodeEncodeError:
                line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
            yield line


def _text(path: Path, wanted: Wanted) -> tuple[Cells, str]:
    above, delimiter, header, positions = _header(path, wanted.names)
    reader = csv.reader(itertools.islice(_lines(path), above + 1, None), delimiter=delimiter, skipinitialspace=True)
    columns: dict[str, list[str]] = {name: [] for name in positions}
    rows, needed, last = [], max(positions.values()) + 1, above + 1
    for raw in reader:
        row, line, last = [cell.strip(BLANKS) for cell in raw], last + 1, above + 1 + reader.line_num
        is_comment = len(row) < len(header) and row and row[0].startswith("#")
        if not any(row) or is_comment or row == header:
            continue
        if any(row[len(header) :]) or len(row) < needed:
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {len(header)}; remove a note, close a quote, or "
                f"put quotes around a cell that holds {delimiter!r}"
            )
        rows.append(line)
        for name, position in positions.items():
            columns[name].append(row[position])
    return Cells(columns, rows, "line"), delimiter


def _header(path: Path, names: list[str]) -> tuple[int, str, list[str], dict[str, int]]:
    """The first line that has all the names: how many lie above it, its delimiter, its cells, and the names' places."""
    likeliest: list[str] = []
    for above, line in enumerate(itertools.islice(_lines(path), _MOST_LINES_ABOVE)):
        splits = {each: next(csv.reader([line], delimiter=each, skipinitialspace=True), []) for each in _DELIMITERS}
        for delimiter, cells in sorted(splits.items(), key=lambda split: -len(split[1])):
            header = [cell.strip(BLANKS) for cell in cells]
            if (positions := _positions(header, names)) is not None:
                return above, delimiter, header, positions
            if _likeness(header, names) > _likeness(likeliest, names):
                likeliest = header
    raise _lacking(likeliest, names)


def _likeness(header: list[str], names: list[str]) -> tuple[int, int]:
    return len(set(header) & set(names)), sum(map(bool, header))


def _positions(header: list[str], names: list[str]) -> dict[str, int] | None:
    """A name that no column has exactly may differ in case."""
    positions = {}
    for name in names:
        found = [at for at, cell in enumerate(header) if cell == name]
        found = found or [at for at, cell in enumerate(header) if cell.strip(BLANKS).casefold() == name.casefold()]
        if not found:
            return None
        positions[name] = found
    if repeated := [name for name, found in positions.items() if len(found) > 1]:
        raise ValueError(f"it has several columns named {checks.listing(repeated)}")
    return {name: found[0] for name, found in positions.items()}


def _lacking(header: list[str], names: list[str]) -> ValueError:
    lacking = [name for name in names if name not in header]
    return ValueError(
        f"it has no column {checks.listing(lacking)}; its columns seem to be {checks.listing(header, 40)}"
    )
