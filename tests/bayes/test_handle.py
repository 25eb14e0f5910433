"""A fit's Stan program and data, starting values, and CmdStan's files."""

import monte_carlo
import numpy as np
import pandas as pd
import pytest
import stanli
import support
from made_up_fits import table
from stan_engines import needs_cmdstan, read_output

import geostanpy as gs
from geostanpy.bayes import engines

pytestmark = pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")

A = support.archipelago()
RUN = {"chains": 2, "iter": 650, "warmup": 150, "seed": 1, "quiet": True, "cores": 1, "engine": "embedded"}
COUNTS = "k ~ offset(log(E)) + x"


def data():
    return table(21).assign(**{"t": np.arange(21) % 5, "odd; name": list("xy") * 10 + ["z"]})


CALLS = {
    "car": lambda **run: gs.stan_car(COUNTS + " + rw1(t)", data(), C=A, family="poisson", **run),
    "lag": lambda **run: gs.stan_sar("y ~ x", data(), C=gs.row_standardize(A), type="SLM", **run),
    "bym2": lambda **run: gs.stan_icar(COUNTS, data(), C=A, type="bym2", **run),
    "glm": lambda **run: gs.stan_glm("y ~ x + (1 | `odd; name`)", data(), **run),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_program_runs_as_it_is_and_yields_the_named_parameters(name, tmp_path):
    CALLS[name](**RUN).save(tmp_path / "fit")
    fit = gs.load(tmp_path / "fit")
    assert "#include" not in fit.stan_code() and "odd;" not in fit.stan_code()
    own = stanli.Model(stan_code=fit.stan_code(), data=fit.stan_data()).sample(chains=1, seed=1, refresh=0)
    rows = [row for row in fit.summary().index if "[" not in row and (row != "intercept" or name != "car")]
    names = [{"x": "beta[1]", "iid_odd; name_scale": "iid_odd_name_scale"}.get(row, row) for row in rows]
    theirs = monte_carlo.summarise(np.column_stack([own[name] for name in names]), 1)
    monte_carlo.assert_close(monte_carlo.parameters(fit, rows), theirs, sd=None)
    for term, size in {"car": {"phi": 21, "rw1_t": 5}, "bym2": {"theta": 21}}.get(name, {}).items():
        assert own[term].shape == (1000, size)


def test_a_prior_can_be_edited():
    fit = CALLS["lag"](**RUN | {"iter": 160})
    code = fit.stan_code().replace("rho ~ prior(hyper_prior[2]);", "rho ~ normal(0.3, 0.01);")
    own = stanli.Model(stan_code=code, data=fit.stan_data()).sample(chains=1, seed=1, refresh=0)
    assert own["sar_rho"].mean() == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize(
    ("name", "init"),
    [
        (
            "car",
            {"intercept": 0.5, "x": -0.2, "car_rho": 0.3, "car_scale": 0.7, "phi": np.linspace(-1, 1, 21)},
        ),
        ("car", {"rw1_t": pd.Series([0.2, -0.1, 0.3, 0, -0.4], [4, 3, 2, 1, 0]), "rw1_t_scale": 2}),
        ("lag", {"beta": [2.0], "sar_rho": -0.4}),
        ("bym2", {"rho": 0.2, "spatial_scale": 0.5, "theta": np.linspace(0, 1, 21)}),
    ],
)
def test_chains_start_from_named_values(name, init):
    still = {"iter": 2, "warmup": 0, "control": {"stepsize": 1e-12, "max_treedepth": 1}}
    fit = CALLS[name](init=init, **RUN | still)
    for key, value in init.items():
        wanted = value.sort_index() if isinstance(value, pd.Series) else value
        np.testing.assert_allclose(fit.as_matrix(key) - np.asarray(wanted), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {"car_roh": 0.5}}, "Did you mean 'car_rho'"),
        ({"init": {"car_rho": 1.5}}, "must lie between"),
        ({"init": {"phi": [0, 1]}}, "21 finite numbers"),
        ({"init": [{}]}, "a list of 2"),
        ({"output_dir": "files"}, "output_dir"),
    ],
)
def test_bad_options_are_refused_before_sampling(options, message, monkeypatch):
    monkeypatch.delattr(engines, "sample")
    with pytest.raises(ValueError, match=message):
        CALLS["car"](**RUN | options)


def test_edges_are_those_of_the_graph_as_given():
    pd.testing.assert_frame_equal(CALLS["bym2"](**RUN | {"iter": 160}).edges, gs.edges(A))


@needs_cmdstan
def test_cmdstanpy_reads_the_files_and_runs_the_program(tmp_path):
    import cmdstanpy

    fit = CALLS["car"](**RUN | {"engine": "cmdstan", "output_dir": tmp_path / "files"})
    files = read_output(tmp_path / "files")
    np.testing.assert_allclose(files.stan_variable("phi"), fit.as_matrix("phi"), rtol=1e-12)
    (tmp_path / "model.stan").write_text(fit.stan_code())
    own = cmdstanpy.CmdStanModel(stan_file=tmp_path / "model.stan").sample(fit.stan_data(), chains=1, seed=1)
    rows = ["car_rho", "car_scale", "rw1_t_scale"]
    theirs = monte_carlo.summarise(np.column_stack([own.stan_variable(row) for row in rows]), 1)
    monte_carlo.assert_close(monte_carlo.parameters(fit, rows), theirs, sd=None)


def test_the_transforms_can_be_written_for_stan_2_40():
    code = CALLS["bym2"](**RUN | {"iter": 160}).stan_code(jacobian=True)
    functions, _, rest = code.partition("\ndata {")
    assert "_lp(" not in code and "target +=" not in functions and "jacobian +=" not in rest
    assert functions.count("jacobian +=") == engines.program_source("icar").partition("\ndata {")[0].count(
        "target +="
    )
