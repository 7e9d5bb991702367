"""Time pydynpd on a CSV file, and print JSON. This runs in pydynpd's own environment."""

import contextlib
import io
import json
import statistics
import sys
import time

import pandas as pd
from pydynpd import regression


def main(path: str, command: str) -> None:
    """Fit three times, from the DataFrame to the result."""
    frame, seconds = pd.read_csv(path).sort_values(["unit", "period"]), []
    for _ in range(3):
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            model = regression.abond(command, frame.copy(), ["unit", "period"]).models[0]
        seconds.append(time.perf_counter() - start)
    table = model.regression_table[["coefficient", "std_err"]].to_numpy().tolist()
    result = {"seconds": statistics.median(seconds), "table": table, "j": model.hansen.test_value}
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
