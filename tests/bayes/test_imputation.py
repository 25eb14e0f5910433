"""Covariates with gaps: what users give and get. ``test_density.py`` checks the densities."""

import numpy as np
import pandas as pd
import pytest
import support

import geostanpy as gs

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.ConvergenceWarning")

W = gs.row_standardize(support.lattice(8, 8))
N = W.shape[0]
RUN = {"C": W, "chains": 1, "iter": 400, "seed": 1, "quiet": True, "cores": 1}
GAPS = np.arange(N) % 3 == 1


def complete():
    rng = np.random.default_rng(1)
    z = rng.normal(size=N)
    x = 0.8 * z + 0.6 * rng.normal(size=N)
    return pd.DataFrame({"x": x, "z": z, "y": x + rng.normal(0, 0.2, N)})


def incomplete():
    return complete().assign(x=lambda d: d.x.mask(GAPS))


@pytest.mark.filterwarnings("ignore:There are no maps")
def test_the_effect_does_not_leak_and_the_gaps_are_recovered(tmp_path):
    data = incomplete().assign(income=lambda d: 5e4 * np.exp(d.x)).drop(columns="x")
    fit = gs.stan_glm("y ~ log(income) + z", data, impute=["income"], method="auto", **RUN)
    table, filled = fit.summary(), fit.imputed().loc["log(income)"]
    assert fit.method == "nuts" and not fit.ME["has_me"]
    assert (abs(table["mean"][["log(income)", "z"]] - [1, 0]) < 4 * table["sd"][["log(income)", "z"]]).all()
    assert list(filled.index) == list(np.flatnonzero(GAPS))
    assert (abs(filled["mean"] - np.log(5e4) - complete().x[GAPS]) < 4.5 * filled["sd"]).all()
    assert filled["sd"].max() < 0.4  # the outcome informs them
    assert fit.data["income"].isna().sum() == GAPS.sum()

    fit.save(tmp_path / "fit.gsfit")
    again = gs.load(tmp_path / "fit.gsfit")
    np.testing.assert_allclose(again.predict(data, summary=False), fit.fitted(summary=False))
    again.report(tmp_path / "page.html")
    assert "log(income) is missing in 21 areas" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_an_areas_value_may_stand_in_some_of_its_rows():
    data = incomplete().rename_axis("area").reset_index()
    data = pd.concat([data, data.assign(x=np.nan, y=data.y + 0.1)], ignore_index=True)
    fit = gs.stan_glm(
        "y ~ x + z", data, area="area", impute="x", slx="~ x", centerx=True, **RUN | {"iter": 60}
    )
    x, coef = fit._draws["x_true"][0, 0, 0], fit._draws["coef"][0, 0]
    np.testing.assert_array_equal(x[~GAPS], complete().x[~GAPS])
    X = np.column_stack([W @ x, x, complete().z])
    wanted = coef[0] + (X - X.mean(axis=0)) @ coef[1:]
    np.testing.assert_allclose(fit.fitted(summary=False)[0], np.tile(wanted, 2))
    np.testing.assert_allclose(fit.predict(data.iloc[-9:], summary=False)[0], wanted[-9:])


def test_a_covariate_without_gaps_is_left_alone():
    fit = gs.stan_glm("y ~ x", complete(), impute=["x"], method="ep", **RUN)
    with pytest.raises(ValueError, match="imputed nothing"):
        fit.imputed()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"impute": None}, r"'x' is missing.*impute=\['x'\]"),
        ("y ~ x", {"method": "ep"}, "cannot serve `impute`: a slope times"),
        ("y ~ x", {"impute": ["x", "smoking"]}, "'smoking', which is not a numeric covariate"),
        ("y ~ x", {"impute": True}, "must list covariates by name"),
        ("y ~ x * z", {}, "cannot also enter 'x:z'"),
        ("y ~ x + svc(x)", {}, r"is imputed, so it cannot also enter svc\(x\)"),
        ("y ~ log(x)", {}, "missing or infinite"),
        ("y ~ sign(x)", {}, "for continuous covariates"),
        ("y ~ x", {"area": "pair", "C": None}, "differs between the rows"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    data = incomplete().assign(pair=np.arange(N) // 2)
    with pytest.raises(ValueError, match=message):
        gs.stan_glm(formula, data, **RUN | {"impute": ["x"]} | options)
