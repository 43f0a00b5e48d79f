"""What programs export: Excel workbooks, Parquet, and LabVIEW's measurement files."""

import io
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from nodes.recordings.advice import UnclearError
from nodes.recordings.formats.packed import check_size, open_archive, opening
from nodes.recordings.tables import names
from nodes.recordings.tables.cells import Kind, kind, number
from nodes.recordings.tables.rows import Plain, Row, check_cells, split, trimmed
from nodes.recordings.tables.text import Text
from onebit_base.errors import InputError
from onebit_base.wording import listing

_EXCEL_ROWS = 1_048_576  # the most that a sheet can have
_ROWS_SEEN = 400  # to tell whether a sheet holds numbers


def workbook(path: Path, data: bytes, sheet: str | None) -> Plain:
    import openpyxl

    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs state them wrongly
        cells = 0
        with opening(path, "an .xlsx workbook"):
            for line, values in enumerate(islice(page.values, _EXCEL_ROWS), 1):
                check_cells(path, cells := cells + len(values))
                if row := trimmed(map(_spelled, values)):
                    yield Row(line, row)

    def has_numbers(page: Any) -> bool:
        top = islice(rows(page), _ROWS_SEEN)
        return sum(Kind.NUMBER in map(kind, row.cells) for row in top) > 1

    with opening(path, "an .xlsx workbook"):
        open_archive(path, data).close()
        pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    if sheet is None:
        found = [p for p in pages if p.sheet_state == "visible" and has_numbers(p)] or pages[:1]
    else:
        found = [pages[i] for i in names.matching(sheet, [page.title for page in pages])]
    if len(found) != 1:
        titles = [page.title for page in found or pages]
        flags = (f"--sheet {names.quoted(title)}" for title in titles)
        raise UnclearError(f"{path} has the sheets {listing(titles)}", flags, "; choose with {}")
    notes = [f"Only the sheet {found[0].title!r} is read."] if len(pages) > 1 and not sheet else []
    return Plain(rows(found[0]), notes=notes)


def _spelled(value: object) -> str:
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")  # the clock may have a column of its own
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return "" if value is None else str(value)


def parquet(path: Path, data: bytes) -> Plain:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{path} is Parquet: pip install 'onebit-fusion[parquet]'") from None

    def rows() -> Iterator[tuple[str, ...]]:
        with opening(path, "Parquet"):
            for batch in file.iter_batches(1000):
                columns = flat(pyarrow.table(batch)).columns
                yield from zip(
                    *(c.cast("string").fill_null("").to_pylist() for c in columns), strict=True
                )

    def flat(table: Any) -> Any:
        while any(pyarrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return table.select(
            [i for i, field in enumerate(table.schema) if not field.type.num_fields]
        )

    with opening(path, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_cells(path, file.metadata.num_rows * file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(path, sum(group.total_byte_size for group in groups))
        schema = flat(file.schema_arrow.empty_table()).schema
    units = [getattr(field.type, "unit", "") for field in schema]  # durations are whole numbers
    numbered = (Row(line, list(cells)) for line, cells in enumerate(rows(), 1))
    return Plain(numbered, schema.names, units=units)


def labview(text: Text) -> Plain | None:
    """Segments of rows, each under details of its own. Times may be left to `Delta_X`."""
    first = next(text.lines(), "")
    if not first.startswith("LabVIEW Measurement"):
        return None
    separator = "," if "," in first else "\t"
    header: list[str] = []
    units: list[str] = []

    def rows() -> Iterator[Row]:
        steps: set[str] = set()
        elapsed = 0.0
        for line, cells, _ in split(text, separator):
            if cells[0] == "Y_Unit_Label":
                units[:] = cells
            elif cells[0] == "Delta_X":
                steps = set(filter(None, cells[1:]))
            elif cells[0] == "X_Value":
                header[:] = cells
            elif kind(cells[0]) is Kind.NUMBER:
                yield Row(line, cells)
            elif not cells[0]:
                if len(steps) != 1 or not (step := number(min(steps).replace(",", "."), ".")):
                    raise InputError(f"{text.path}, line {line}: no X_Value, and no one Delta_X")
                yield Row(line, [f"{elapsed:.12g}", *cells[1:]])
                elapsed += step[0]

    return Plain(rows(), header, separator, units)
