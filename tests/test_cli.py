import gc
import json
import re
import subprocess
import sys
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.cli import estimators, main
from jaxpanel.cli.commands import estimation
from jaxpanel.options import SHARED
from tests.estimators import arellano_bond, example

PANEL = ["data.csv", "y ~ L(y) + x + w", "-u", "unit", "-t", "period"]
GMM = ["arellano-bond", *PANEL, "--gmm", "y=2:", "--gmm", "x=0:.", "--iv", "w", "--time-effects"]
SAVED = Path(__file__).parent / "results" / "saved" / "measurement-error-1.json"


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example().to_csv("data.csv", index=False)


def test_the_demo_shows_that_only_cumd_finds_the_truth(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert re.search("truth +pooled OLS +fixed effects +CUMD", output)
    row = re.search(r"^q +(.*)", output, re.MULTILINE)[1]
    truth, pooled, fixed, cumd, error = map(float, row.split())
    assert abs(cumd - truth) < 3 * error < min(abs(pooled - truth), abs(fixed - truth))


def test_help_does_not_import_jax_and_a_later_import_has_float64():
    code = """if True:
        import os, sys
        os.environ.pop("JAX_ENABLE_X64", None)
        from jaxpanel.cli import main
        main(["--help"]), main(["dependent-factors", "--help"])
        assert not {"jax", "pandas"} & set(sys.modules)
        import jax.numpy
        assert jax.numpy.ones(1).dtype == "float64"
    """
    assert "--loadings" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_a_bootstrap_from_the_command_line_equals_the_one_in_python(capsys):
    assert (
        main([*GMM, "--draws", "49", "--seed", "2", "--json", "-o", "a.json", "-o", "a.png"]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    fit = arellano_bond(jp.Panel(example(), "unit", "period"), ["x", "w"])
    expected = fit.bootstrap(49, seed=2, progress=False).tidy()
    assert_allclose([list(row.values()) for row in printed["params"].values()], expected, rtol=1e-9)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert main(["compare", "a.json", str(SAVED), "-o", "table.tex"]) == 0
    assert "& a & measurement-error-1" in Path("table.tex").read_text()


def test_the_command_line_passes_on_the_kind_of_resampling(capsys):
    assert main([*GMM, "--draws", "49", "--resample", "poisson"]) == 0
    assert "Poisson" in capsys.readouterr().out


@pytest.mark.parametrize("options", estimators.ALL, ids=lambda options: options.__name__)
def test_each_python_option_is_a_flag_with_the_same_default(options):
    flags = signature(estimation(options, estimators.ALL[options])).parameters
    python = signature(getattr(jp, options.__name__)).parameters
    # --seed also seeds the bootstrap, so every command has it.
    assert SHARED.keys() & flags.keys() == SHARED.keys() & python.keys() | {"seed"}
    for name, own in python.items():
        if own.kind is Parameter.KEYWORD_ONLY and name not in (
            *SHARED,
            "start",
            "columns",
            "bounds",
        ):
            translated = name in ("error_arma", "noise_arma", "steps", "weights", "gmm")
            assert translated or (flags[name].default or None) == (own.default or None), name


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            "measurement-error --mismeasured x",
            {"error_arma": (1, 0), "noise_arma": (1, 1), "breaks": ()},
        ),
        (
            "measurement-error --mismeasured x --error-arma bic --noise-arma x=1,0 "
            "--noise-arma x=0,1 --breaks none --breaks 2,4",
            {
                "error_arma": "bic",
                "noise_arma": {"x": [(1, 0), (0, 1)]},
                "breaks": [(), ("2", "4")],
            },
        ),
        (
            "arellano-bond --gmm y=2:4 --iv w=level --steps iterated --time-effects-level",
            {
                "gmm": {"y": (2, 4)},
                "iv": {"w": "level"},
                "steps": "iterated",
                "time_effects": "level",
            },
        ),
        (
            "arellano-bond --gmm y=2::transformed --gmm y=1:1:level --collapse-term y --small "
            "--iv w=untransformed --iv w=level --zero-missing w --steps cue --ar-tests 3",
            {
                "gmm": {"y": [(2, None, "transformed"), (1, 1, "level")]},
                "iv": {"w": ["untransformed", "level"]},
                "collapse": ["y"],
                "zero_missing": ["w"],
                "steps": "cue",
                "small": True,
                "ar_tests": 3,
            },
        ),
        ("least-squares --effects none --no-small", {"effects": "none", "small": False}),
        (
            "factor-gmm --gmm x=: --proxies v=1 --proxies v=initial(y) --n-factors 2",
            {
                "gmm": {"x": (None, None)},
                "proxies": {"v": ["1", "initial(y)"]},
                "n_factors": 2,
                "steps": 2,
            },
        ),
        (
            "dynamic-panel --effects random --no-admissible --starts 3 --cluster w",
            {"effects": "random", "admissible": False, "starts": 3, "cluster": "w"},
        ),
        ("dynamic-levels --effect-covariance x=0,0.1", {"effect_covariance": {"x": [0, 0.1]}}),
        ("errors-in-variables --mismeasured x --order 3", {"order": 3, "correlated_errors": False}),
    ],
)
def test_flags_become_the_python_values(command, expected, monkeypatch):
    (name, *flags), given = command.split(), {}

    @wraps(getattr(jp, name.replace("-", "_")))
    def record(**arguments):
        given.update(arguments)
        return jp.load(SAVED)

    monkeypatch.setattr(jp, record.__name__, record)
    assert main([name, *PANEL, *flags]) == 0
    assert gc.isenabled()
    assert {key: given[key] for key in expected} == expected


def test_dependent_factors_reads_rows_of_loadings(capsys):
    jp.simulate.DependentFactorsDesign()(0).to_csv("scores.csv", index=False)
    rows = ["y1=1,0", "y2=0,1", "y3=?,?", "y4=?,?", "y5=?,b"]
    assert (
        main(["dependent-factors", "scores.csv", "--json", *(f"--loadings={r}" for r in rows)]) == 0
    )
    assert json.loads(capsys.readouterr().out)["params"]["b"]["estimate"] == pytest.approx(
        -0.6, abs=0.15
    )


def test_describe_prints_json(capsys):
    assert main(["describe", "data.csv", *PANEL[2:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["counts"]["complete units"] == 1000


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["describe", "absent.csv", *PANEL[2:]], 2, "Cannot read absent.csv"),
        (["least-squares", "data.csv", "y ~ x"], 2, "--unit and --time"),
        (["describe", "data.csv", "-o", "figure.png"], 2, "--unit and --time"),
        (["describe", "data.csv", "--where", "x>=1"], 2, "--subset"),
        (["describe", "data.csv", "-u", "period", "-t", "period"], 2, "different columns"),
        ([*GMM, "--gmm", "w"], 2, "--gmm takes values such as"),
        ([*GMM, "--colapse"], 2, "No such option"),
        ([*GMM, "-o", "data.csv"], 2, "is the input"),
        ([*GMM, "--interval", "basic"], 2, "Give --draws"),
        ([*GMM, "--resample", "poisson"], 2, "Give --draws"),
        ([*GMM, "--draws", "9", "--resample", "wild"], 2, "multinomial"),
        (
            [
                "measurement-error",
                "data.csv",
                "y ~ x + w",
                *PANEL[2:],
                "--mismeasured=x",
                "--max-steps=1",
            ],
            3,
            "did not converge",
        ),
    ],
)
def test_a_failure_has_a_status_and_one_line(arguments, status, cause, capsys):
    assert main(arguments) == status
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1].startswith("Error: ")
    assert cause in lines[-1]
    assert all(line.startswith(("Fitting", "Warning: ")) for line in lines[:-1])


def test_a_failed_bootstrap_does_not_cost_the_fit(capsys):
    assert main([*GMM, "--draws", "5", "--checkpoint", "absent/draws.npz"]) == 2
    assert "Fitting" not in capsys.readouterr().err
    assert main([*GMM, "--draws", "5", "--checkpoint", "data.csv"]) == 2
    assert re.search("L1.y.*not a checkpoint", capsys.readouterr().err, re.DOTALL)
