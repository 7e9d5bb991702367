"""The papers' data-generating processes. A design is called with a seed, and returns data."""

from jaxpanel.simulate.autoregressive import AutoregressiveDesign
from jaxpanel.simulate.dynamic import DynamicDesign, LevelsDesign
from jaxpanel.simulate.factors import FactorDesign
from jaxpanel.simulate.measurement_error import MeasurementErrorDesign

__all__ = [
    "AutoregressiveDesign",
    "DynamicDesign",
    "FactorDesign",
    "LevelsDesign",
    "MeasurementErrorDesign",
]
