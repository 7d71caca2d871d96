"""The rows of an Excel workbook, as the text that a CSV file would hold."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

from bjt_sql.errors import InputError, warn
from bjt_sql.io.text_files import MAX_TEXT_BYTES
from bjt_sql.model.states import label_of


def workbook_rows(path: Path) -> Iterator[list[str]]:
    import openpyxl  # It is slow to import.

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise InputError(f"{path}: is too large a workbook; save it as CSV or Parquet")
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            sheets = [s for s in book if any(any(row) for row in s.iter_rows(values_only=True))]
            sheets.sort(key=lambda sheet: -(sheet.max_row or 0) * (sheet.max_column or 0))
            if len(sheets) > 1:
                warn(f"{path}: has {len(sheets)} sheets; only {sheets[0].title!r} was read")
            for sheet in sheets[:1]:
                sheet.reset_dimensions()  # Some programs record them wrongly.
                for row in sheet.iter_rows(values_only=True):
                    yield ["" if cell is None else label_of(cell) for cell in row]
        finally:
            book.close()
    except (InputError, Warning):
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(f"{path}: is not a whole workbook ({error}); save it again") from error
