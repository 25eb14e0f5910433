"""Ways in which people save a table. Each takes a DataFrame with a FIPS column and gives a file's bytes."""

import io

import pandas as pd


def _csv(table, **options):
    return table.to_csv(index=False, **options)


def _grouped(table, marks, sep):
    """Write numbers with the decimal mark and the thousands separator in `marks`."""
    numbers = table.select_dtypes("number")
    spelt = numbers.map(lambda x: f"{x:,}".translate(str.maketrans(".,", marks)), na_action="ignore")
    return _csv(table.assign(**spelt), sep=sep).encode()


def _excel(table, title=False):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        table.to_excel(writer, sheet_name="data", index=False, startrow=2 * title, startcol=title)
        if title:
            writer.sheets["data"]["A1"] = "Deaths by county"
    return stream.getvalue()


def _padded(table, text):
    return text + "," * (table.shape[1] - 1) + "\n"


FORMS = {
    "csv": lambda t: _csv(t).encode(),
    "tsv": lambda t: _csv(t, sep="\t").encode(),
    "excel": _excel,
    "excel with a title": lambda t: _excel(t, title=True),
    "utf-8 with a mark": lambda t: _csv(t, lineterminator="\r\n").encode("utf-8-sig"),
    "utf-16": lambda t: _csv(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda t: _csv(t).encode("utf-16-be"),
    "windows-1252": lambda t: _csv(t).encode("cp1252"),
    "old line ends": lambda t: _csv(t, lineterminator="\r").encode(),
    "doubled line ends": lambda t: _csv(t, lineterminator="\r\r\n").encode(),
    "decimal commas": lambda t: _csv(t, sep=";", decimal=",").encode(),
    "decimal commas in quotes": lambda t: _csv(t, decimal=",").encode(),
    "separator line": lambda t: ("sep=;\n" + _csv(t, sep=";")).encode(),
    "thousands commas": lambda t: _grouped(t, ".,", ","),
    "thousands points": lambda t: _grouped(t, ",.", ";"),
    "thousands spaces": lambda t: _grouped(t, ",\u00a0", ";"),
    "title": lambda t: ("Deaths, by county, 2020\n\n" + _csv(t)).encode(),
    "padded title": lambda t: (_padded(t, "Deaths") + _padded(t, "") + _csv(t)).encode(),
    "blank rows": lambda t: _csv(t, lineterminator="\n\n" + _padded(t, "")).encode(),
    "notes": lambda t: (_csv(t) + "\nSource: state registry, provisional\n").encode(),
    "trailing separators": lambda t: _csv(t, lineterminator=",\n").encode(),
    "dropped zeros": lambda t: _csv(t.astype({"FIPS": int})).encode(),
}
