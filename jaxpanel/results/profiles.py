"""A fit's criterion along one parameter, minimised over the others."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpanel.errors import ModelError
from jaxpanel.options import check_choice
from jaxpanel.results.record import Record
from jaxpanel.results.solved import TIED
from jaxpanel.results.spelling import label_of


def profile(record: Record, name: str, values: ArrayLike | None = None) -> pd.DataFrame:
    """See `Fit.profile`."""
    solved = record.own_solution("Profiles")
    name = label_of(name, record.estimates.names)
    if name in record.estimates.names and solved.tied(record.estimates.names.index(name)):
        raise ModelError(f"{name} has no profile: {TIED}")
    quadratic = solved.problem.criterion.quadratic
    regular = {
        record.estimates.names[index]: index
        for index in record.regular
        if solved.direct(index) or (quadratic and solved.solves_for(index))
    }
    check_choice("The parameter to profile", name, list(regular))
    index, estimate = regular[name], record.params[name]
    if values is None:
        values = estimate + record.std_errors[name] * np.linspace(-4, 4, 41)
    points = np.atleast_1d(np.asarray(values, float))
    if quadratic:
        statistic = ((points - estimate) / record.original.std_errors[name]) ** 2
    else:
        statistic = solved.profile(index, points)
    criterion = record.criterion + statistic / solved.factor(index)
    return pd.DataFrame(
        {"criterion": criterion, "statistic": statistic}, pd.Index(points, name=name)
    )
