"""Long files are cut in blocks by pandas. They must read as they would line by line."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.io import cells, columns

SPELLINGS = [
    lambda r: str(r.integers(0, 30)),
    lambda r: repr(r.normal()),
    lambda r: f"{r.normal():.2f}",
    lambda r: f"{r.normal():.4f}".replace(".", ","),
    lambda r: f"{r.integers(10**7):,}",
    lambda r: f"{r.random() * 1e5:,.1f}".replace(",", "\u00a0"),
    lambda r: f"{r.random():.1%}",
    lambda r: f"{r.integers(99999):05d}",
    lambda r: str(r.choice(["Doña Ana", 'O"Brien, East', "a;b", "à", "x y"])),
    lambda r: str(r.choice(["TRUE", "false"])),
]
ODD_CELLS = [
    "",
    "NA",
    ".",
    "<5",
    " 7 ",
    "\u00a08",
    "\u22123",
    "-999",
    "1e-3",
    "long " * 20,
    "two\nlines",
    "='1'",
]


def messy_file(rng):
    """Return a table of about 60 rows with a few oddities in its later ones."""
    spell = [SPELLINGS[k] for k in rng.integers(len(SPELLINGS), size=rng.integers(2, 5))]
    header = [f"c{k}" for k in range(len(spell))]
    rows = [[write(rng) for write in spell] for _ in range(60)]
    for _ in range(rng.integers(4)):
        rows[rng.integers(20, 60)][rng.integers(len(spell))] = str(rng.choice(ODD_CELLS))
    oddities = [[], [""] * len(spell), header, ["--"] * len(spell), ["# note"], rows[0][:-1], [*rows[0], "9"]]
    if rng.random() < 0.5:
        rows.insert(rng.integers(20, 58), oddities[rng.integers(len(oddities))])
    text, sep, end = io.StringIO(), str(rng.choice([*",,;\t "])), str(rng.choice(["\n", "\r\n"]))
    csv.writer(text, delimiter=sep, lineterminator=end, quoting=int(rng.integers(2))).writerows(
        [header, *rows]
    )
    return text.getvalue().encode()[: None if rng.random() < 0.8 else -len(end)], sep


def outcome(read, path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = read(path, **options)
        except ValueError as error:
            return str(error)
    return repr(table.to_dict("list")), [*map(str, table.dtypes)], [str(x.message) for x in caught]


def test_blocks_read_as_single_lines_do(tmp_path, monkeypatch):
    rng, path, quick = np.random.default_rng(1), tmp_path / "table.txt", []

    def regular(*arguments, cut=cells.regular):
        quick.append(cut(*arguments))
        return quick[-1]

    for _ in range(25):
        content, sep = messy_file(rng)
        path.write_bytes(content)
        options = {"sep": sep, "na_values": [-999] * rng.integers(2), "text": ["c1"] * (rng.random() < 0.2)}
        expected = outcome(gs.read_table, path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(cells, "_SAMPLE", 256)
            patch.setattr(cells, "_BLOCK", 512)
            patch.setattr(cells, "_LEAST_ROWS", 1)
            patch.setattr(cells, "regular", regular)
            assert outcome(gs.read_table, path, **options) == expected
    parts = [
        type(column.parts[0]) for sheet in quick if sheet and len(sheet.lines) for column in sheet.columns
    ]
    assert {columns.Part, columns.Decimals} == set(parts)


@pytest.mark.parametrize("form", ["{!r}", "{:.3e}", "${:,.2f}"])
def test_many_numbers_are_read_to_the_last_place(tmp_path, form):
    rng = np.random.default_rng(2)
    spelt = [form.format(x) for x in (rng.normal(size=12_000) * 10.0 ** rng.integers(-3, 9, 12_000)).tolist()]
    ids = [f"{k:05d}" for k in range(len(spelt))]
    pd.DataFrame({"FIPS": ids, "x": spelt}).to_csv(tmp_path / "a.csv", index=False)
    table = gs.read_table(tmp_path / "a.csv")
    assert table.FIPS.tolist() == ids
    assert table.x.tolist() == [float(text.replace(",", "").replace("$", "")) for text in spelt]


def test_a_leading_zero_far_down_keeps_a_column_as_text(tmp_path):
    (tmp_path / "a.csv").write_text("area,x\n" + "12345,1\n" * 20_000 + "01234,2\n")
    assert gs.read_table(tmp_path / "a.csv").area.iloc[[0, -1]].tolist() == ["12345", "01234"]
