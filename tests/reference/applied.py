"""The calls that give the outputs of other programs in the shared `panel_gmm.json`."""

YEARS = " + ".join(f"I(year == {year})" for year in range(1979, 1985))
CAPITAL = ["k", "L(k)", "L(k, 2)"]
EXOGENOUS = ["w", "L(w)", *CAPITAL]
AR1, WAGES = "n ~ L(n)", "n ~ L(n) + w + k"
AR2 = "n ~ L(n) + L(n, 2) + w + L(w) + k + L(k) + L(k, 2)"
ALL_LAGS = {"gmm": {"n": (2, None)}, "steps": 1}
LAGGED = {"gmm": {"L(n)": (1, None)}, "iv": ["w", "k"], "steps": 1}
SYSTEM, ORTHOGONAL, TWO = {"system": True}, {"transform": "orthogonal"}, {"steps": 2}
SECOND_LAG = {"gmm": {"L(n)": (1, 1)}, "collapse": True, "steps": 1}

DEMOCRACY = "democracy ~ L(democracy) + L(income)"
COUNTRIES = {"subset": "sample == 1", "time_effects": True}
INCOME = {"L(income, 2)": "untransformed"}
AJRY = COUNTRIES | {"gmm": {"democracy": (2, None)}, "iv": INCOME}

SIMULATED = "y ~ L(y) + x + w"
MIXED = {"gmm": {"y": (2, 4), "x": (1, 3)}, "collapse": ["x"]}
XTDPDGMM = MIXED | {"iv": {"w": "untransformed"}, "first_step": "xtdpdgmm"}

# By the entry's id: the formula and the options of `arellano_bond`.
CALLS = {
    "ajry_table2_col3": (
        DEMOCRACY,
        COUNTRIES
        | {
            "gmm": {},
            "iv": INCOME | {"L(democracy, 2)": "untransformed"},
            "steps": 1,
            "small": True,
        },
    ),
    "ajry_table2_col4": (DEMOCRACY, AJRY | {"steps": 1}),
    "hansen_lee_iterated": (DEMOCRACY, AJRY | {"steps": "iterated", "cov_type": "unadjusted"}),
    "xtdpdgmm_noserial": (f"{SIMULATED} - 1", XTDPDGMM | {"nonlinear": "uncorrelated"}),
    "xtdpdgmm_iid": (f"{SIMULATED} - 1", XTDPDGMM | {"nonlinear": "homoskedastic"}),
    "xtabond2_cluster_small": (
        SIMULATED,
        MIXED | {"iv": ["w"], "cluster": "cluster", "small": True},
    ),
    "xtabond2_equation_specific": (
        SIMULATED,
        SYSTEM
        | {
            "gmm": {"y": (2, 3), "x": (1, 2, "transformed")},
            "iv": {"w": "level", "L(w)": "untransformed", "L(x, 2)": "both"},
            "zero_missing": ["L(x, 2)"],
        },
    ),
    "xtabond2_pweights": (
        SIMULATED,
        {"gmm": {"y": (2, 4)}, "iv": ["w"], "steps": 1, "unit_weights": "wt"},
    ),
    "stata18_A6_ar1_maxldep3": (AR1, ALL_LAGS | {"gmm": {"n": (2, 4)}}),
    "stata18_A7_minlag3": (AR1, ALL_LAGS | {"gmm": {"L(n)": (2, None)}}),
    "stata18_B1_ab1991_1step_robust": (AR2, ALL_LAGS | {"iv": EXOGENOUS}),
    "stata18_B2_ab1991_2step_wc": (AR2, ALL_LAGS | {"iv": EXOGENOUS} | TWO),
    "stata18_B3_ab1991_yeardum": (f"{AR2} + {YEARS}", ALL_LAGS | {"iv": [*EXOGENOUS, YEARS]}),
    "stata18_B4_ab1991_cons": (
        AR2,
        ALL_LAGS
        | SYSTEM
        | {
            "gmm": {"n": (2, None, "transformed")},
            "iv": dict.fromkeys(EXOGENOUS, "transformed"),
            "first_step": "blocks",
        },
    ),
    "stata18_C1_w_predetermined": (
        AR2,
        ALL_LAGS | {"gmm": {"n": (2, None), "L(w)": (1, None)}, "iv": CAPITAL},
    ),
    "stata18_C2_w_endogenous": (
        AR2,
        ALL_LAGS | {"gmm": {"n": (2, None), "L(w)": (2, None)}, "iv": CAPITAL},
    ),
    "stata18_D2_x2_diff_collapse": (AR1, LAGGED | {"iv": [], "collapse": True}),
    "stata18_D3_x2_diff_ivwk": (WAGES, LAGGED),
    "stata18_D4_x2_sys_1step": (WAGES, LAGGED | SYSTEM),
    "stata18_D5_x2_sys_2step_wc": (WAGES, LAGGED | SYSTEM | TWO),
    "stata18_D7_x2_fod_diff": (WAGES, LAGGED | ORTHOGONAL),
    "stata18_D8_x2_fod_sys_2step": (WAGES, LAGGED | ORTHOGONAL | SYSTEM | TWO),
    "stata18_D10_x2_fod_diff_2step": (WAGES, LAGGED | ORTHOGONAL | TWO),
    "stata18_E2_xtdpdsys_ar1_2step_wc": (AR1, ALL_LAGS | SYSTEM | TWO | {"first_step": "blocks"}),
    "stata18_F1_x2_diff_cluster_ind": (WAGES, LAGGED | {"cluster": "ind"}),
    "stata18_F2_x2_sys_cluster_ind": (WAGES, LAGGED | SYSTEM | {"cluster": "ind"}),
    "stata18_G1_ah_levels": (AR1, SECOND_LAG),
    "stata18_G2_ah_differences": (AR1, {"gmm": {}, "iv": ["L(n, 2)"], "steps": 1}),
    "stata18_G3_ah_levels_wk": (WAGES, SECOND_LAG | {"iv": ["w", "k"]}),
    "stata18_G4_ah_differences_wk": (WAGES, {"gmm": {}, "iv": ["L(n, 2)", "w", "k"], "steps": 1}),
    "stata18_I6_gap_diff_1step": (AR1, ALL_LAGS),
    "stata18_I7_gap_diff_2step_wc": (AR1, ALL_LAGS | TWO),
    "stata18_I8_gap_fod_1step": (AR1, ALL_LAGS | ORTHOGONAL),
    "stata18_I9_gap_sys_1step": (AR1, ALL_LAGS | SYSTEM),
}
