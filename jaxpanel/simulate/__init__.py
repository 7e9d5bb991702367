"""The papers' data-generating processes. A design is called with a seed, and returns data."""

from jaxpanel.simulate.autoregressive import AutoregressiveDesign
from jaxpanel.simulate.dynamic import DynamicDesign, LevelsDesign
from jaxpanel.simulate.errors_in_variables import DependentFactorsDesign, ErrorsInVariablesDesign
from jaxpanel.simulate.factors import FactorDesign
from jaxpanel.simulate.measurement_error import MeasurementErrorDesign

__all__ = [
    "AutoregressiveDesign",
    "DependentFactorsDesign",
    "DynamicDesign",
    "ErrorsInVariablesDesign",
    "FactorDesign",
    "LevelsDesign",
    "MeasurementErrorDesign",
]
