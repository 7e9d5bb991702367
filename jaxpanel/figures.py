"""What all figures share. Importing this module imports matplotlib."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def literal(text: object) -> str:
    """A user's name, protected from matplotlib's mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, Any]:
    """A grid of axes in a figure that notebooks display, and that pyplot does not keep alive."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    plt.close(figure)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes
