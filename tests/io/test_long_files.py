"""Long files are cut in blocks by Arrow. They must read as they would line by line."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.io import cells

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

    def regular(*arguments, cut=cells._regular):
        quick.append(cut(*arguments))
        return quick[-1]

    for _ in range(25):
        content, sep = messy_file(rng)
        path.write_bytes(content)
        options = {"sep": sep, "na_values": [-999] * rng.integers(2), "text": ["c1"] * (rng.random() < 0.2)}
        with monkeypatch.context() as patch:
            patch.setattr(cells, "_regular", lambda *_: None)
            expected = outcome(gs.read_table, path, **options)
        with monkeypatch.context() as patch:
            patch.setattr(cells, "_SAMPLE", 256)
            patch.setattr(cells, "_BLOCK", 512)
            patch.setattr(cells, "_LEAST_ROWS", 1)
            patch.setattr(cells, "_regular", regular)
            assert outcome(gs.read_table, path, **options) == expected
    assert len(quick) / 2 < sum(map(bool, quick)) < len(quick)


@pytest.mark.parametrize("form", ["{!r}", "{:.3e}", "${:,.2f}"])
def test_many_numbers_are_read_to_the_last_place(tmp_path, form):
    rng = np.random.default_rng(2)
    spelt = [form.format(x) for x in (rng.normal(size=12_000) * 10.0 ** rng.integers(-3, 9, 12_000)).tolist()]
    ids = [f"{k:05d}" for k in range(len(spelt))]
    pd.DataFrame({"FIPS": ids, "x": spelt}).to_csv(tmp_path / "a.csv", index=False)
    table = gs.read_table(tmp_path / "a.csv")
    assert table.FIPS.tolist() == ids
    assert table.x.tolist() == [float(text.replace(",", "").replace("$", "")) for text in spelt]


@pytest.mark.parametrize("form", ["{}", "{}.5"])
def test_a_leading_zero_far_down_keeps_a_column_as_text(tmp_path, form):
    areas = [*map(form.format, range(10_000, 30_000)), "01234"]
    (tmp_path / "a.csv").write_text("area,x\n" + "".join(f"{area},1\n" for area in areas))
    assert gs.read_table(tmp_path / "a.csv").area.tolist() == areas


@pytest.mark.parametrize("row", ['{k}, "a, b", 2', '  {k}   "a, b"  2 ', '{k},"a, b" ,2'])
def test_padding_is_trimmed_in_every_block(tmp_path, row):
    header = row.format(k="k").replace("a, b", "name").replace("2", "x")
    (tmp_path / "a.txt").write_text("\n".join([header, *(row.format(k=k) for k in range(6000))]))
    expected = pd.DataFrame({"k": range(6000), "name": "a, b", "x": 2})
    pd.testing.assert_frame_equal(
        gs.read_table(tmp_path / "a.txt", sep="," if row[0] == "{" else " "), expected
    )


def test_a_quotation_left_open_on_the_last_line_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,name\n" + "1,a\n" * 20_000 + '2,"b')
    with pytest.raises(ValueError, match="line 20002 opens a quotation"):
        gs.read_table(tmp_path / "a.csv")


def test_blocks_may_end_inside_cells_of_many_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_SAMPLE", 256)
    monkeypatch.setattr(cells, "_BLOCK", 512)
    monkeypatch.setattr(cells, "_LEAST_ROWS", 1)
    table = pd.DataFrame({"x": range(400), "address": ["a road\n" * (k % 13) + "a town" for k in range(400)]})
    table.to_csv(tmp_path / "a.csv", index=False)
    pd.testing.assert_frame_equal(gs.read_table(tmp_path / "a.csv"), table)


def test_unusual_spellings_keep_a_decimal_comma(tmp_path):
    (tmp_path / "a.csv").write_text("k;x\n1;\u22120,00001\n2;\u22120,12345\n", encoding="utf-8")
    assert gs.read_table(tmp_path / "a.csv").x.tolist() == [-0.00001, -0.12345]
