"""Differentiable estimation for short panels. Importing it turns on float64 in JAX.

The names here and in `jaxpanel.simulate` are the public interface. Other modules are internal.
"""

from jaxpanel import simulate
from jaxpanel.data.panel import Panel
from jaxpanel.errors import (
    BoundWarning,
    CheckpointError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    JaxpanelError,
    JaxpanelWarning,
    ModelError,
)
from jaxpanel.models.arellano_bond.model import arellano_bond
from jaxpanel.models.custom.characteristic import fit_characteristic, log_cf
from jaxpanel.models.custom.covariance import fit_covariance
from jaxpanel.models.custom.identification import identification
from jaxpanel.models.custom.likelihood import fit_likelihood
from jaxpanel.models.custom.moments import fit_moments
from jaxpanel.models.dependent_factors.model import dependent_factors
from jaxpanel.models.dynamic_levels.model import dynamic_levels
from jaxpanel.models.dynamic_panel.model import dynamic_panel
from jaxpanel.models.errors_in_variables.model import errors_in_variables
from jaxpanel.models.factor_gmm.model import factor_gmm
from jaxpanel.models.measurement_error.model import measurement_error
from jaxpanel.results.fit import Fit
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.identification import Identification
from jaxpanel.simulate.monte_carlo import monte_carlo
from jaxpanel.simulate.study import MonteCarlo

__version__ = "0.1.0"

__all__ = [
    "BoundWarning",
    "CheckpointError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "Identification",
    "IdentificationWarning",
    "JaxpanelError",
    "JaxpanelWarning",
    "ModelError",
    "MonteCarlo",
    "Panel",
    "TestResult",
    "arellano_bond",
    "dependent_factors",
    "dynamic_levels",
    "dynamic_panel",
    "errors_in_variables",
    "factor_gmm",
    "fit_characteristic",
    "fit_covariance",
    "fit_likelihood",
    "fit_moments",
    "identification",
    "log_cf",
    "measurement_error",
    "monte_carlo",
    "simulate",
]
