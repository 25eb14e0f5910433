"""Read a table as people save one, without guessing at what is ambiguous."""

from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from .._errors import as_list
from .cells import about, read_cells
from .layout import find_table
from .publishers import published_table, split_shorthand
from .values import to_frame
from .wonder import is_wonder, wonder_frame


def read_table(
    path: str | PathLike[str],
    *,
    id: str | Sequence[str] | None = None,
    text: str | Iterable[str] = (),
    na_values: Any = (),
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table or a workbook, finding its encoding, separator, number format and header.

    Titles, blank rows, notes and a last row of totals are left out. Ids keep their leading zeros. Where a
    file can be read in two ways, the error names the line, the value and the option that settles it.

    Downloads from data.census.gov and Eurostat are recognised. The Census Bureau's labels go to
    ``attrs["labels"]``, and the marks beside a column's numbers to a column ending in ``_flag``.

    Parameters
    ----------
    path : str or path
        The file. Its content decides how it is read, not its extension.
    id : str or list of str, optional
        The column of area ids. It is read as text and becomes the index. Several columns, such as those of
        the state and the county, are put end to end.
    text : str or list of str
        Columns to keep as text. So are those with leading zeros, and those named like FIPS, GEOID or ZIP.
    na_values : str, number or list
        Values that mean "missing", beyond blanks and common marks such as ``NA``, ``.`` and ``-``.
    decimal : {".", ","}, optional
        The decimal mark. The other mark, a space or an apostrophe may separate thousands.
    sep : str, optional
        The character between fields.
    encoding : str, optional
        The encoding of a file with no byte-order mark, such as ``"cp1250"``. By default UTF-8 or UTF-16,
        or else Windows-1252 with a warning.
    header : int, optional
        The line that holds the column names, counted from 1 as in an editor or a spreadsheet.
    sheet : str, optional
        The name of the sheet, for a workbook with several tables; or of the file, for a ZIP file.

    Returns
    -------
    pandas.DataFrame
    """
    options = {"id": id, "text": text, "na_values": na_values, "decimal": decimal}
    return read_any(path, wonder=False, sep=sep, encoding=encoding, header=header, sheet=sheet, **options)


def read_any(
    path: str | PathLike[str],
    *,
    wonder: bool = True,
    shared: bool = False,
    sep: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    quiet: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Read a file as `read_wonder` does if it is such an export, and otherwise as `read_table` does.

    Options that are `shared` with other tables may list columns in `text` that this one lacks.
    """
    with about(path):
        cells, sep = read_cells(path, sep=sep, encoding=encoding, sheet=sheet)
        if header is None and is_wonder(cells):
            if wonder:
                return wonder_frame(
                    cells, sep, id=options.get("id"), decimal=options.get("decimal"), quiet=quiet
                )
            raise ValueError(
                "it is a CDC WONDER export. Use `read_wonder`, which marks suppressed counts, or give "
                "`header` to read it as a plain table."
            )
        kept = as_list(options.get("text"))
        table = published_table(cells, header, kept) or split_shorthand(find_table(cells, header), kept)
        options["text"] = [name for name in kept if name in table.columns or not shared]
        del cells  # so that each column's cells are freed once it has its type
        return to_frame(table, sep, totals=True, **options)
