import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp

FRAME = pd.DataFrame(
    {"id": list("aaabbc"), "t": [1, 2, 3, 1, 3, 2], "<x>": [1, 2, 3, 5, 7, np.nan], "name": "text"}
)


def test_the_description_counts_gaps_and_splits_the_variation():
    found = jp.Panel(FRAME, "id", "t").describe()
    assert list(found.counts.values()) == [3, 3, 6, 1, 1]
    assert found.patterns.units.to_dict() == {"111": 1, "1.1": 1, ".1.": 1}
    assert found.periods.tolist() == [2, 2, 2]
    expected = [5, 3.6, np.sqrt(5.8), np.sqrt(8), 1, 1, 7]
    assert found.variation.loc["<x>"].tolist() == pytest.approx(expected)
    assert "<x>" in repr(found)
    assert "<x>" not in found._repr_html_()


def test_the_plot_shows_the_share_within_units():
    bars = jp.Panel(FRAME, "id", "t").plot().axes[1].patches
    assert bars[0].get_width() == pytest.approx(1 / 5.8)
