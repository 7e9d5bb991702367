import re

from typer.testing import CliRunner

from jaxpanel.cli import app


def test_the_demo_shows_that_only_cumd_finds_the_truth():
    result = CliRunner().invoke(app, ["demo"])
    assert result.exit_code == 0, result.output
    assert re.search("truth +pooled OLS +fixed effects +CUMD", result.output)
    row = re.search(r"^q +(.*)", result.output, re.MULTILINE)[1]
    truth, pooled, fixed, cumd, error = map(float, row.split())
    assert abs(cumd - truth) < 3 * error < min(abs(pooled - truth), abs(fixed - truth))
