"""A process of `test_devices.py`. It takes a folder; if distributed, a port, number and role."""

import os
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import jax

import jaxpanel as jp
from jaxpanel.results.fit import record_of

HEARTBEAT_SECONDS = 10


def fits(data, **options):
    """Estimators on reduced summaries, on linear moments, and with a probe for influences."""
    yield "qml", jp.dynamic_panel("y ~ L(y) + x", data, unit_weights="weight", **options)
    instruments = {"gmm": {"y": (2, None)}, "iv": ["x"]}
    yield (
        "gmm",
        jp.arellano_bond("y ~ L(y) + x", data, cluster="industry", **instruments, **options),
    )
    stacked = {"mismeasured": "q", "pooling": "stacked", "starts": 1}
    yield "eiv", jp.errors_in_variables("sales ~ q + w", data, **stacked, **options)


def poisson_results(fit):
    """Draws whose weights follow the units' numbers, beside the test of fit."""
    resampled = fit.bootstrap(8, resample="poisson", progress=False)
    return resampled.draws.assign(pvalue=resampled.tests["overidentification"].pvalue)


def join_on_loopback(port, number):
    from jax._src.lib import _jax

    # Gloo would listen on the host's own address, and JAX has no option for it.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        number,
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def die_in_the_second_batch(number):
    from jaxpanel.core import draw
    from jaxpanel.results import checkpoint
    from jaxpanel.runtime import series

    def weights(sample, seed, draws, original=draw.draw_weights):
        if number == 1 and draws[0] > 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(sample, seed, draws)

    draw.draw_weights = weights
    series.CPU_BATCH = series.CPU_WIDTH = 4
    checkpoint.SECONDS_BETWEEN_WRITES = 0


def main(folder, port="", number="0", role=""):
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    folder, number = Path(folder), int(number)
    if not port:
        jax.config.update("jax_num_cpu_devices", 3)
        data = jp.read_panel(folder / "whole.parquet", "unit", "period")
    else:
        join_on_loopback(port, number)
        data = jp.scan_parquet(folder / f"{number}.parquet", "unit", "period", block_rows=2000)
    if role == "scan":
        data = jp.scan_parquet(folder / "whole.parquet", "unit", "period", block_rows=2000)
    if role == "die":
        die_in_the_second_batch(number)
    for name, fit in fits(data, device="all"):
        assert (
            len(record_of(fit).solution.problem.sample.weights.sharding.device_set)
            == jax.device_count()
        )
        resampled = fit.bootstrap(8, checkpoint=folder / f"{name}.npz", progress=False)
        resampled.draws.to_parquet(folder / f"{name}-draws-{number}.parquet")
        fit.tidy().to_parquet(folder / f"{name}-{number}.parquet")
        if name == "qml":
            poisson_results(fit).to_parquet(folder / f"poisson-{number}.parquet")


if __name__ == "__main__":
    main(*sys.argv[1:])
