"""Tables of other libraries, such as polars and Arrow, as those of pandas."""

import importlib
from types import ModuleType
from typing import Any

_TABLE_LIBRARIES = ("polars", "pyarrow", "duckdb", "modin", "cudf", "ibis", "narwhals")


def optional_library(name: str, purpose: str, package: str | None = None) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package or name}: pip install {package or name}") from error


def is_foreign_table(value: Any) -> bool:
    return type(value).__module__.lstrip("_").partition(".")[0] in _TABLE_LIBRARIES and (
        hasattr(value, "collect_schema") or hasattr(value, "columns") or hasattr(value, "to_numpy")
    )


def as_pandas(value: Any) -> Any:
    """A table or column of another library. Anything else is returned as it is."""
    if not is_foreign_table(value):
        return value
    purpose = f"a {type(value).__name__} of {type(value).__module__.partition('.')[0]}"
    narwhals, pandas = optional_library("narwhals", purpose), optional_library("pandas", purpose)
    table = narwhals.from_native(value, allow_series=True, pass_through=True)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if type(native := narwhals.to_native(table, pass_through=True)).__module__.startswith("pyarrow"):
        return native.to_pandas() if hasattr(native, "to_pandas") else value

    def series(column: Any) -> Any:
        """By way of NumPy, since polars' own conversion needs Arrow."""
        values = column.to_numpy()
        if column.dtype == narwhals.Enum:
            values = pandas.Categorical(values, column.dtype.categories, ordered=True)
        elif column.dtype == narwhals.Categorical and narwhals.is_ordered_categorical(column):
            values = pandas.Categorical(values, column.cat.get_categories().to_list(), ordered=True)
        elif column.dtype == narwhals.Datetime and column.dtype.time_zone:
            values = pandas.DatetimeIndex(column.to_list())
        return pandas.Series(values, name=column.name or None)

    if isinstance(table, narwhals.Series):
        return series(table)
    if isinstance(table, narwhals.DataFrame):
        return pandas.DataFrame({column.name: series(column) for column in table.iter_columns()})
    return value
