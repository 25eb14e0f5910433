import datetime
import decimal
import io
import json
import pickle
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from toy_model import panel, toy

import geostanpy as gs
from geostanpy.io import archive

DATA = panel(1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("archive") / "café fit.gsfit"


def round_trip(value, path):
    toy("y ~ x", DATA, extra=value).save(path)
    return gs.load(path).extra


def rewrite(path, change=None, members=None):
    """Save a fit, then edit its JSON or replace members, leaving the checksums valid."""
    toy("y ~ x", DATA, extra=sparse.csr_array(np.eye(3))).save(path)
    with zipfile.ZipFile(path) as source:
        content = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(content["fit.json"])
    if change:
        change(manifest)
    with zipfile.ZipFile(path, "w") as target:
        for name, data in (content | {"fit.json": json.dumps(manifest)} | (members or {})).items():
            target.writestr(name, data)


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
trees = st.recursive(
    leaves, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text() | st.just("kind"), x)
)


@given(trees)
def test_plain_values_come_back_exactly(path, value):
    assert repr(round_trip(value, path)) == repr(value)


def test_numpy_values_keep_their_types(path):
    values = [np.float32(0.1), np.float64("nan"), np.int8(3), np.True_, np.str_("a"), np.datetime64("2020")]
    values += [np.array(2.0), np.arange(6, dtype="u2").reshape(2, 3).T, np.empty((0, 3)), np.array(["é"])]
    values += [np.array([("a", 1), None, np.inf], dtype=object), decimal.Decimal("1.10")]
    assert repr(round_trip(values, path)) == repr(values)


@pytest.mark.parametrize("cls", [sparse.csr_array, sparse.csc_array, sparse.coo_array, sparse.csr_matrix])
def test_sparse_arrays(path, cls):
    dense = np.array([[0, 1.5, 0], [2, 0, 3]])
    loaded = round_trip(cls(dense), path)
    assert type(loaded) is cls
    np.testing.assert_array_equal(loaded.toarray(), dense)


COLUMNS = {
    "float": [0.1, np.nan, -np.inf],
    "small": np.array([1, 2, 3], "i1"),
    "text": ["01", None, "=é"],
    "object": pd.Series(["a", "b", "c"], dtype=object),
    "mixed": [1, "a", datetime.date(2020, 1, 2)],
    "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
    "boolean": pd.array([True, None, False], "boolean"),
    "string": pd.array(["a", None, "b"], "string"),
    "ordered": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "cut": pd.cut([1, 5, 9], [0, 4, 10]),
    "time": pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
    "zoned": pd.to_datetime(["2020-01-01", None, "2021-07-01"]).tz_localize("Europe/Paris"),
    "period": pd.PeriodIndex(["2020Q1", None, "2021Q3"], freq="Q"),
    7: [True, False, True],
}
INDEXES = [
    pd.RangeIndex(2, 8, 2, name="row"),
    pd.MultiIndex.from_arrays([["01", "01", "02"], [2020, 2021, None]], names=["fips", None]),
    pd.Index(["a", "a", "b"], name="id"),
    pd.Index([(1, 2), (3, 4), 5], tupleize_cols=False),
    pd.CategoricalIndex(["b", "a", "c"]),
]


@pytest.mark.parametrize("index", INDEXES)
def test_pandas_objects_keep_dtypes_and_labels(path, index):
    frame = pd.DataFrame(COLUMNS).set_axis(index).rename_axis(columns="variable")
    loaded, series, empty = round_trip([frame, frame["ordered"], frame[[]]], path)
    pd.testing.assert_frame_equal(loaded, frame, check_index_type=True, check_exact=True)
    pd.testing.assert_series_equal(series, frame["ordered"])
    pd.testing.assert_frame_equal(empty, frame[[]])


def test_shapes_keep_their_crs(path):
    shapes = [shapely.box(0, 0, 1 / 3, 1), None, shapely.Point(1, 2)]
    frame = geopandas.GeoDataFrame({"x": [1, 2, 3], "outline": shapes}, geometry="outline", crs=5070)
    loaded, series = round_trip([frame, frame.geometry], path)
    for geometry in (loaded.geometry, series):
        assert geometry.crs == frame.crs
        assert geometry.to_wkb().equals(frame.geometry.to_wkb())


def test_loaded_and_pickled_fits_predict_with_the_learnt_transformations(path):
    data = DATA.assign(g=list("abc") * 4)
    fit = toy("y ~ poly(x, 2) + g", data, seed=1)
    expected = fit.predict(data[:2])
    fit.save(path)
    for copy in (gs.load(path), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(copy.predict(data[:2]), expected)


def test_a_failed_save_keeps_the_old_file(tmp_path):
    target = tmp_path / "fit.gsfit"
    toy("y ~ x", DATA, extra="old").save(target)
    with pytest.raises(ValueError, match="cannot be saved: it holds a object"):
        toy("y ~ x", DATA, extra=object()).save(target)
    assert gs.load(target).extra == "old"
    assert list(tmp_path.iterdir()) == [target]
    with pytest.raises(ValueError, match="folder does not exist"):
        gs.load(target).save(tmp_path / "absent" / "fit.gsfit")


def test_damage_anywhere_is_reported_or_harmless(path):
    fit = toy("y ~ x", DATA)
    fit.save(path)
    intact, refused = path.read_bytes(), 0
    for at in range(0, len(intact), 13):
        path.write_bytes(intact[:at] + bytes([intact[at] ^ 0x15]) + intact[at + 1 :])
        try:
            loaded = gs.load(path)
        except ValueError as error:
            refused += 1
            assert "is damaged" in str(error) or "not a saved fit" in str(error)
        else:
            pd.testing.assert_series_equal(loaded.residuals(), fit.residuals(), check_exact=True)
    assert refused > 100
    path.write_bytes(intact[:-40])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        gs.load(path)


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", pickle.dumps([1])])
def test_other_files_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a saved fit"):
        gs.load(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, lambda manifest: manifest.update(version=archive.VERSION + 1, geostanpy="9.0"))
    with pytest.raises(ValueError, match=r"newer geostanpy \(9.0.*Upgrade"):
        gs.load(path)


def test_old_formats_are_migrated_in_order(path, monkeypatch):
    def rename(old, new):
        return lambda fit: fit | {"fields": {new if k == old else k: v for k, v in fit["fields"].items()}}

    rewrite(path, lambda manifest: manifest.update(version=1, fit=rename("draws", "first")(manifest["fit"])))
    monkeypatch.setattr(archive, "VERSION", 3)
    monkeypatch.setattr(archive, "MIGRATIONS", {1: rename("first", "second"), 2: rename("second", "draws")})
    assert gs.load(path).draws.shape == (20, 2)


def test_every_old_format_has_a_migration():
    assert sorted(archive.MIGRATIONS) == list(range(1, archive.VERSION))


def test_a_field_added_later_takes_its_default(path):
    rewrite(path, lambda manifest: manifest["fit"]["fields"].pop("extra"))
    assert gs.load(path).extra is None


def test_a_tag_is_never_imported(path, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    rewrite(path, lambda manifest: manifest["fit"].update(tag="planted"))
    with pytest.raises(ValueError, match="'planted', which only a newer geostanpy knows"):
        gs.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_pickled_array_is_refused(path):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], dtype=object), allow_pickle=True)
    rewrite(path, members={"arrays/0.npy": stream.getvalue()})
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        gs.load(path)


def test_sparse_indices_out_of_range_are_refused(path):
    rewrite(path, lambda manifest: manifest["fit"]["fields"]["extra"].update(shape=[3, 2]))
    with pytest.raises(ValueError, match="damaged"):
        gs.load(path)


@pytest.mark.parametrize("call", ["open({!r}, 'w')", "I(__import__('pathlib').Path({!r}).touch())"])
def test_a_formula_in_a_file_runs_no_code(path, tmp_path, call):
    formula = f"y ~ {call.format(str(tmp_path / 'ran'))}"
    rewrite(path, lambda manifest: manifest["fit"]["fields"]["design"]["fields"].update(formula=formula))
    with pytest.raises(ValueError, match=r"cannot call|not allowed|Cannot read"):
        gs.load(path).predict(DATA)
    assert not (tmp_path / "ran").exists()
