"""Finding and choosing an engine, and keeping CmdStan's files; on mocks of CmdStan."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import geostanpy as gs
from geostanpy.bayes.engines import choose_engine, compilation, engine_versions
from geostanpy.bayes.engines.installation import CmdStan
from geostanpy.bayes.engines.output import free_stem, run_folder
from geostanpy.bayes.engines.programs import load_program


@pytest.fixture
def install(tmp_path, monkeypatch):
    """An empty home folder, and a function that puts a mock of CmdStan in it."""
    for name in ("CMDSTAN", "GEOSTANPY_ENGINE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))

    def mock(version):
        home = tmp_path / ".cmdstan" / f"cmdstan-{version}"
        (home / "bin").mkdir(parents=True)
        (home / "bin" / f"stanc{compilation.EXECUTABLE_SUFFIX}").touch()
        (home / "makefile").write_text(f"help:\nCMDSTAN_VERSION := {version}\n")
        return home

    return mock


def test_the_engine_is_chosen_in_order(install, monkeypatch):
    assert choose_engine(None) == "embedded"
    with pytest.raises(ValueError, match=r"not installed.*install_cmdstan"):
        choose_engine("cmdstan")
    old = install("2.9.0")
    assert choose_engine(None) == "embedded"
    for version in ("2.36.0", "2.37.0-rc1", "2.37.0"):
        install(version)
        assert (choose_engine(None), engine_versions()["cmdstan"]) == ("cmdstan", version)
    monkeypatch.setenv("GEOSTANPY_ENGINE", "embedded")
    assert (choose_engine(None), choose_engine("cmdstan")) == ("embedded", "cmdstan")
    for home, message in [(old, "too old"), (old / "bin", "does not hold")]:
        monkeypatch.setenv("CMDSTAN", str(home))
        with pytest.raises(ValueError, match=message):
            choose_engine("cmdstan")
    monkeypatch.setenv("GEOSTANPY_ENGINE", "embeded")
    with pytest.raises(ValueError, match=r"GEOSTANPY_ENGINE.*Did you mean 'embedded'"):
        choose_engine(None)


def test_fits_that_start_together_compile_once(install, tmp_path, monkeypatch):
    builds = []

    def build(_program, _cmdstan, target):
        builds.append(target)
        time.sleep(0.2)
        target.touch()

    monkeypatch.setattr(compilation, "_build", build)
    monkeypatch.setenv("GEOSTANPY_CACHE", str(tmp_path))
    arguments = (load_program("glm"), compilation.CmdStan(install("2.37.0"), "2.37.0"))
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: compilation.executable(*arguments), range(3))) == builds * 3


def test_choosing_imports_neither_engine():
    script = (
        "import sys; from geostanpy.bayes import engines; engines.choose_engine(None); "
        "engines.engine_versions(); sys.exit(bool({'cmdstanpy', 'stanli'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cmdstan_that_cannot_compile_gives_way_unless_asked_for(install, tmp_path, monkeypatch, capfd):
    install("2.37.0")  # its makefile has no rule for a program
    monkeypatch.setenv("GEOSTANPY_CACHE", str(tmp_path / "cache"))
    for _ in range(2):
        with pytest.warns(gs.GeostanpyWarning, match="cannot compile the model, so the embedded engine"):
            assert choose_engine(program="glm") == "embedded"
    assert capfd.readouterr().err.count("Compiling glm.stan for CmdStan 2.37.0") == 1
    assert choose_engine("cmdstan", program="glm") == "cmdstan"
    monkeypatch.setenv("GEOSTANPY_ENGINE", "cmdstan")
    assert choose_engine(program="glm") == "cmdstan"


def test_an_output_folder_needs_cmdstan(install, tmp_path):
    with pytest.raises(ValueError, match=r"embedded engine writes none.*not installed"):
        choose_engine(output_dir=tmp_path / "out")
    home = install("2.37.0")
    assert choose_engine(program="glm", output_dir=tmp_path / "out") == "cmdstan"
    with pytest.raises(ValueError, match="embedded engine writes none"):
        choose_engine("embedded", output_dir=tmp_path / "out")
    with pytest.raises(ValueError, match=r"Cannot write in.*makefile.*`output_dir`"):
        choose_engine(output_dir=home / "makefile" / "out")
    assert not (tmp_path / "out").exists()


def test_runs_neither_mix_nor_touch_other_files(tmp_path):
    mine = {"car.stan": "mine", "notes.csv": "mine", "earlier-1": "mine"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    for chains in (3, 2):
        with run_folder(tmp_path) as folder:
            stem = free_stem(tmp_path, "car")
            for name in [f"{stem}.stan", *(f"{stem}_{k}.csv" for k in range(chains))]:
                (folder / name).write_text(str(chains))
    with pytest.raises(KeyboardInterrupt), run_folder(tmp_path) as folder:
        (folder / "car-run2_0.csv").write_text("half")
        raise KeyboardInterrupt
    found = {
        f.relative_to(tmp_path).as_posix(): f.read_text() for f in tmp_path.rglob("[!.]*") if f.is_file()
    }
    names = ["car-run2.stan", "car-run2_0.csv", "car-run2_1.csv", "car-run2_2.csv"]
    assert found == mine | dict.fromkeys(names[:3], "2") | {f"earlier-2/{name}": "3" for name in names}


def test_programs_find_the_tbb_library(tmp_path, monkeypatch):
    def first():
        return CmdStan(tmp_path, "2.37.0").environment()["PATH"].split(os.pathsep)[0]

    monkeypatch.delenv("STAN_TBB", raising=False)
    assert first() == str(tmp_path / "stan/lib/stan_math/lib/tbb")
    monkeypatch.setenv("STAN_TBB", str(tmp_path / "Library" / "bin"))
    assert first() == str(tmp_path / "Library" / "bin")


@pytest.mark.parametrize(
    ("path", "plain"),
    [
        ("C:/Users/José/AppData/Local/Temp", True),
        ("C:/Users/ANNALE~1/AppData/Local/Temp", True),
        ("/Users/Zoe\u0308/数据", True),
        ("C:/Users/Anna Lee/Temp", False),
        ("/tmp/~me", False),
        ("/tmp/a$(b);c", False),
    ],
)
def test_paths_that_make_can_read(path, plain):
    assert compilation._plain(path, compilation.re.UNICODE) == plain


def test_accents_serve_where_no_other_folder_is_writable(tmp_path, monkeypatch):
    (folder := tmp_path.resolve() / "José").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setattr("os.access", lambda path, _mode: path == folder)
    assert compilation._folder_for_make(CmdStan(tmp_path, "2.37.0")) == folder


@pytest.mark.parametrize("name", ["glm", "car", "sar", "icar", "esf", "sglmm", "mcar", "auto_normal"])
def test_a_plain_model_is_compiled_without_the_branches_that_it_never_takes(name):
    whole = load_program(name)
    for extra in ("n_term", "n_me", "n_censored"):
        assert whole.for_data({extra: 1}) == whole
    for family in (2, 5, 6, 7):
        assert whole.for_data({"family": family}) == whole
    plain = whole.for_data({"n_term": 0, "n_scaled": 9, "n_grouped": 9, "family": 3}).source
    calls = plain.partition("\ndata {")[2]
    assert not any(word in calls for word in ("~ further_terms", "true_values_lp(", "within_range("))
    assert "scaled_lp(" in calls and "grouped_lp(" in calls
    assert plain.count("jointly_lp(") == 1 and plain.count("{") == plain.count("}")
    # Every other line is as it was.
    lines = iter(whole.source.splitlines())
    assert all(line in lines for line in plain.splitlines() if "reject(" not in line)
