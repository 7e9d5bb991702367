"""Fit the models in the tests of R's dpm, which match Stata's xtdpdml, beside their statistics.

python -m benchmarks.replicate_predetermined_panel SHARED_FOLDER
"""

import json
import sys
from pathlib import Path

import pandas as pd

import jaxpanel as jp
from benchmarks.report import Row, markdown

LAGGED, UNION = "L(union) + L(lwage)", ["L(union)"]
MODELS = {
    "dpm_fit_01": ("lwage ~ L(lwage) + L(union)", UNION),
    "dpm_fit_02": (f"wks ~ L(wks) + {LAGGED} + ed", UNION),
    "dpm_fit_05": ("wks ~ union + lwage + ed", ["union"]),
    "dpm_fit_06": (f"wks ~ {LAGGED} + bluecol + ed + black", UNION),
    "dpm_fit_08": (f"wks ~ {LAGGED} + bluecol", UNION),
    "dpm_fit_09": (f"wks ~ L(wks) + L(wks, 2) + {LAGGED} + ed", UNION),
    "dpm_fit_11": (f"wks ~ L(wks, 2) + L(wks, 4) + {LAGGED} + ed", UNION),
    "dpm_fit_12": (f"wks ~ L(wks) + {LAGGED} + union + ed", UNION),
    "dpm_fit_14": (f"wks ~ L(wks) + {LAGGED} + union + lwage + ed", [*UNION, "union"]),
}
# dpm leaves a variable strictly exogenous beside its predetermined lag.
EXOGENOUS = {"dpm_fit_12": ["union"]}


def main(shared: Path) -> None:
    """Print the table."""
    panel = jp.Panel(pd.read_csv(shared / "data/cornwell_rupert_wages.csv"), "id", "year")
    outputs = json.loads((shared / "reference/panel_gmm.json").read_text("utf-8"))["outputs"]
    published = {each["id"]: each.get("tests") for each in outputs}
    rows: list[Row] = []
    for name, (formula, terms) in MODELS.items():
        roles = {"predetermined": terms, "exogenous": EXOGENOUS.get(name, [])}
        fit = jp.predetermined_panel(formula, panel, **roles, cov_type="unadjusted")
        ours, theirs = fit.tests["overidentification"], published[name]
        rows.append(
            {
                "Formula": f"`{formula}`",
                "Predetermined": ", ".join(f"`{term}`" for term in terms),
                "χ² (df)": f"{ours.stat:.2f} ({ours.df})",
                "dpm": f"{theirs['chi2']:.2f} ({theirs['df']})",
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
