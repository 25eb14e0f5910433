import inspect
from pathlib import Path

import geopandas
import pandas as pd
import pytest

import geostanpy as gs
from geostanpy.cli import fit as fit_command
from geostanpy.cli.command import FILE_OPTIONS, MODELS
from geostanpy.graph import contiguity

FILES = 'data = "table.csv"\nmap = "map.gpkg"\nid = "FIPS"\ncores = 1\n'
COUNTS = "deaths ~ offset(log(population)) + income"
STAN = {"iter": 60, "chains": 1}
#: For every model: a formula, and arguments that are the same in Python and in a job file.
CASES = {
    "stan_glm": ("score ~ income", STAN | {"slx": "~ income"}),
    "stan_car": (COUNTS, STAN | {"family": "poisson"}),
    "stan_sar": ("score ~ income", STAN | {"type": "SDLM"}),
    "stan_icar": (COUNTS, STAN | {"family": "poisson", "type": "bym2"}),
    "stan_esf": ("score ~ income", STAN),
    "sparse_sglmm": (COUNTS, STAN | {"family": "poisson", "attractive": 3}),
    "splm": ("score ~ income", {"spcov_type": "exponential"}),
    "spglm": (COUNTS, {"family": "poisson", "spcov_type": "exponential"}),
    "spautor": ("score ~ income", {"spcov_type": "sar"}),
    "spgautor": (COUNTS, {"family": "poisson", "spcov_type": "car"}),
    "hglm": (COUNTS, {"family": "poisson", "fix_disp": 1, "random": ["SAR()"]}),
    "copcar": (COUNTS, {"family": "poisson", "method": "DT", "bootit": 10}),
    "autologistic": ("high ~ income", {"bootit": 10}),
    "spatial_filter": ("score ~ income", {}),
}


def test_every_model_is_offered_and_none_clashes_with_a_file_option():
    functions = {name: getattr(gs, name) for name in gs.__all__ if inspect.isfunction(getattr(gs, name))}
    signatures = {name: list(inspect.signature(f).parameters) for name, f in functions.items()}
    takes_formula = {name for name, names in signatures.items() if names[:2] == ["formula", "data"]}
    assert takes_formula == {*MODELS, "esv"}
    assert set(CASES) == set(MODELS)
    assert not {name for model in MODELS for name in signatures[model][2:]} & {*FILE_OPTIONS, "name", "by"}


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
@pytest.mark.parametrize("model", CASES)
def test_job_files_and_the_command_give_what_a_direct_call_does(
    folder, counties, succeeds, monkeypatch, model
):
    formula, arguments = CASES[model]
    lines = [f"{key} = {value!r}" for key, value in arguments.items()]
    Path("jobs.toml").write_text("\n".join([FILES, f"model = {model!r}", f"formula = {formula!r}", *lines]))
    succeeds("batch", "jobs.toml", "--quiet")
    job = pd.read_csv("results/estimates.csv").iloc[0]

    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, path, **_: figures.append(path.touch())
    )
    files = ("--data", "table.csv", "--map", "map.gpkg", "--id", "FIPS", "--seed", str(job.seed), "-o", "one")
    succeeds("fit", model, formula, *files, "--cores", "1", *(f"--set={line}" for line in lines))
    assert len(figures) == 1
    assert geopandas.read_file("one/areas.gpkg").fitted.notna().all()

    data = geopandas.read_file("map.gpkg").merge(counties).set_index("FIPS")
    arguments = arguments | ({"random": [gs.SAR()]} if model == "hglm" else {})
    expected = fit_command.call(getattr(gs, model), formula, data, arguments, seed=int(job.seed), quiet=True)
    for file in (Path("results", job.file), "one/fit.gsfit"):
        pd.testing.assert_frame_equal(gs.load(file).summary(), expected.summary(), rtol=1e-9)


@pytest.fixture
def jobs(folder, counties):
    years = [counties.assign(year=year, score=counties.score * (year - 2019)) for year in (2020, 2021, 2022)]
    pd.concat(years).sample(frac=1, random_state=0).to_csv("table.csv", index=False)
    Path("plans").mkdir()
    Path("plans/jobs.toml").write_text(
        """
        data = "../table.csv"
        map = "../map.gpkg"
        id = "FIPS"
        by = "year"
        cores = 1
        formula = "score ~ income"

        [[job]]
        name = "filter"
        model = "spatial_filter"

        [[job]]
        name = "pooled"
        model = "hglm"
        random = ["CAR()"]
        by = []
        """,
        encoding="utf-8-sig",
    )
    return Path("plans/jobs.toml")


def test_groups_share_one_graph_and_a_rerun_touches_nothing(jobs, succeeds, monkeypatch):
    built, build = [], contiguity.contiguity
    monkeypatch.setattr(contiguity, "contiguity", lambda *x, **k: built.append(1) or build(*x, **k))
    printed = succeeds("batch", str(jobs))
    assert printed.err == ""  # no bar, since the output is no terminal
    assert "4 of 4 fits are done" in printed.out
    assert len(built) == 2  # once for the three years, and once for the random term
    table = pd.read_csv("plans/results/estimates.csv").query("parameter == 'income'")
    assert table.job.tolist() == ["filter, year=2020", "filter, year=2021", "filter, year=2022", "pooled"]
    assert (table.estimate / table.estimate.iloc[0]).tolist()[:3] == pytest.approx([1, 2, 3])
    stamps = {file: file.stat().st_mtime_ns for file in Path("plans/results").rglob("*.gsfit")}
    succeeds("batch", str(jobs))
    assert {file: file.stat().st_mtime_ns for file in Path("plans/results").rglob("*.gsfit")} == stamps


def test_a_stan_batch_on_a_scheduler_equals_the_local_one(jobs, succeeds):
    distributed = pytest.importorskip("distributed")
    model = 'model = "stan_glm"\niter = 60\nchains = 2\nME.moe.income = "income_moe"\n'
    jobs.write_text(jobs.read_text("utf-8-sig").partition("[[job]]")[0] + model)
    succeeds("batch", str(jobs), "-o", "local")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
        succeeds("batch", str(jobs), "-o", "dask", "--scheduler", cluster.scheduler_address)
    assert Path("dask/estimates.csv").read_bytes() == Path("local/estimates.csv").read_bytes()


@pytest.mark.parametrize("code", ["open('ran', 'w')", "I(__import__('pathlib').Path('ran').touch())"])
def test_a_job_that_tries_to_run_code_fails_and_the_others_finish(jobs, fails, code):
    with jobs.open("a") as file:
        file.write(f'[[job]]\nname = "bad"\nmodel = "spatial_filter"\nformula = "score ~ {code}"\n')
    assert "3 of 7 jobs failed" in fails("batch", str(jobs), "-q", "-o", "out")
    assert len(list(Path("out/fits").iterdir())) == 4
    assert not list(Path().rglob("ran"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("model = spautor", "line 5"),
        ("[job]\nmodel = 'spautor'", "double brackets"),
        ("model = 'spautor'", "`formula` is needed"),
        ("model = 'os.system'\nformula = 'score ~ 1'", "Unknown model"),
        ("model = 'spautor'\nformula = 'score ~ 1'\nclient = 'elsewhere'", "no argument 'client'"),
        ("model = 'spautor'\nformula = 'score ~ 1'\nheader = 'two'", "`header` must be a whole number"),
        ("model = 'spautor'\nformula = 'score ~ 1'\nby = 'nmae'", "Did you mean 'name'"),
        ("model = 'stan_glm'\nformula = 'score ~ 1'\nME = 'x'", "ME.se.income"),
    ],
)
def test_a_bad_job_file_is_refused_before_any_fit(folder, fails, text, cause):
    Path("jobs.toml").write_text(FILES + text)
    assert cause in fails("batch", "jobs.toml")
    assert not Path("results").exists()


@pytest.mark.filterwarnings("ignore::geostanpy.GeostanpyWarning")
def test_a_job_file_asks_for_a_standardised_report(folder, counties, succeeds, fails):
    strata = [counties.assign(ages="0-64"), counties.assign(ages="65+", deaths=5 * counties.deaths)]
    pd.concat(strata).to_csv("table.csv", index=False)
    job = f'{FILES}model = "stan_glm"\nformula = "{COUNTS} + ages"\nfamily = "poisson"\nmethod = "laplace"\n'
    job += 'area = "FIPS"\nstate = "AL"\nsource = "Made-up register"\nage = "ages"\n'
    Path("jobs.toml").write_text(job)
    assert "both `age` and `standard`" in fails("batch", "jobs.toml")
    assert not Path("results").exists()
    Path("jobs.toml").write_text(job + 'standard = "us2000"')
    succeeds("batch", "jobs.toml")
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "Age-standardised" in page
    assert "Made-up register" in page
