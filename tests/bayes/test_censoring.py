"""The censored range is checked against the data, and censored counts are in nothing that a fit gives."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.formula.suppressed import SUPPRESSED

QUICK = {"method": "laplace", "seed": 1, "quiet": True, "iter": 200, "chains": 1}
RATES = "y ~ offset(log(n)) + x"


def said(data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        gs.stan_glm(RATES, data, family="poisson", **QUICK, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(2)
    n = np.geomspace(50, 5000, 300).round()
    return pd.DataFrame({"n": n, "x": rng.normal(size=300), "y": rng.poisson(n / 100).astype(float)})


@pytest.mark.parametrize("slim", [False, True])
def test_the_range_is_checked_against_the_counts(counts, slim):
    shows_zeros = counts.assign(y=counts.y.mask(counts.y.between(1, 9)))
    hides_zeros = counts.assign(y=counts.y.mask(counts.y <= 9))
    assert "censor" not in said(shows_zeros, censor_point=(1, 9), slim=slim)
    assert "censor" not in said(hides_zeros, censor_point=9, slim=slim)
    assert "use censor_point=9" in said(hides_zeros, censor_point=(1, 9), slim=slim)
    assert "use censor_point=(1, 9)" in said(shows_zeros, censor_point=9, slim=slim)
    assert "they run from 10 to 12" in said(shows_zeros, censor_point=(1, 12), slim=slim)


def test_large_counts_need_no_zeros_and_missing_ones_are_told_from_suppressed(counts):
    large = counts[counts.n > 700]
    y = np.where(large.y <= 9, SUPPRESSED, large.y)
    assert "censor" not in said(large.assign(y=y), censor_point=(1, 9))
    y[-1] = np.nan
    assert "1 of them were not suppressed" in said(large.assign(y=y), censor_point=(1, 9))


def counties(shift):
    """Data sets that differ only in the hidden counts, and in unused columns that would give them away."""
    data = gs.datasets.nc_sids()[["BIR74", "NWBIR74", "SID74", "geometry"]]
    data = data.rename(columns={"BIR74": "n", "SID74": "y"}).assign(x=data.NWBIR74 / data.BIR74, year=1974)
    hide = data.y.between(1, 9)
    y = data.y.mask(hide, (data.y + shift) % 9 + 1)
    return data.assign(y=y, hide=hide, twin=y, rate=(1e5 * y / data.n).round(1), rest=data.n - y)


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("stan_car", RATES, {"family": "poisson"}),
        ("stan_sar", RATES, {"family": "poisson", "type": "SDEM"}),
        ("stan_glm", "cbind(y, n - y) ~ x", {"family": "binomial"}),
        ("stan_glm", "cbind(y, rest) ~ x", {"family": "binomial", "slim": True}),
    ],
)
def test_no_output_depends_on_the_hidden_counts(tmp_path, model, formula, options):
    outputs = []
    for shift in (0, 4):
        data = counties(shift)
        fit = getattr(gs, model)(formula, data, censored="hide", censor_point=(1, 9), **QUICK, **options)
        fit.save(tmp_path / "fit.gsfit")
        table = fit.to_geodataframe(data.geometry).to_csv() + fit.data.to_csv()
        outputs.append([(tmp_path / "fit.gsfit").read_bytes(), table, pickle.dumps(fit.stan_data())])
        pd.testing.assert_frame_equal(data, counties(shift))  # the user's own table is left alone
    assert outputs[0] == outputs[1]
    np.testing.assert_allclose(fit.fitted(rates=False)["mean"] / fit.fitted()["mean"], data.n)
    if "slim" not in options:
        assert fit.aggregate("year", population="NWBIR74").index.tolist() == [1974]


def test_a_file_that_holds_hidden_counts_loses_them_once_saved_again(tmp_path):
    data = counties(0)
    fit = gs.stan_glm(RATES, data, family="poisson", censored="hide", censor_point=(1, 9), **QUICK)
    model, design = fit._specification, fit._regression.design
    planted = data.y.mask(data.hide, 7654321.0)
    model.regression.design = replace(design, y=planted.to_numpy(), data=design.data.assign(y=planted))
    model.table = model.table.assign(y=planted)
    fit.save(tmp_path / "old.gsfit")
    gs.load(tmp_path / "old.gsfit").save(tmp_path / "new.gsfit")
    mark = np.float64(7654321).tobytes()
    assert mark in (tmp_path / "old.gsfit").read_bytes()
    assert mark not in (tmp_path / "new.gsfit").read_bytes()
