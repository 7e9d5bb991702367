"""The options that estimators share, each declared once, and checks for any option.

Signatures, docstrings, the reference and the command line all read `SHARED`. The command's help
must appear at once, so nothing here imports JAX.
"""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple, TypedDict, get_args

from jaxpanel.errors import ModelError


class Option(NamedTuple):
    """A shared option's default and help. One that has a `least` value is a whole number."""

    default: Any
    help: str
    least: int | None = None


class Options(TypedDict, total=False):
    """As the type of ``**options``, this shows the names to editors too."""

    cov_type: Annotated[
        str,
        Option(
            "robust",
            'The kind of standard errors. "robust" is the sandwich. Estimators that have others '
            'call them "expected", "unadjusted" or "doubly-corrected".',
        ),
    ]
    subset: Annotated[
        str | None,
        Option(
            None,
            'A condition that picks the rows to explain, such as "year >= 1980 & sample == 1". '
            "Lags still read all rows. Like a formula, it is run as code.",
        ),
    ]
    cluster: Annotated[
        Any,
        Option(
            None,
            "A column that is constant within units, such as the industry. Inference then allows "
            "for any dependence among the units of a cluster.",
        ),
    ]
    unit_weights: Annotated[
        Any,
        Option(
            None,
            "A column of sampling weights that is constant within units. Units with none, or "
            "with zero, are left out.",
        ),
    ]
    starts: Annotated[
        int | None,
        Option(
            None,
            "The number of starting values. By default, most estimators add starts until there is "
            "evidence that the lowest optimum is found.",
            least=1,
        ),
    ]
    seed: Annotated[int, Option(0, "The seed that draws the starting values.", least=0)]
    solver: Annotated[
        Any,
        Option("lm", '"lm" (Levenberg-Marquardt), "lbfgs", "adam" or an optax optimiser.'),
    ]
    max_steps: Annotated[
        int,
        Option(1000, "The most steps that the solver may take from one start.", least=1),
    ]
    device: Annotated[
        Any,
        Option(
            None,
            '"cpu", "gpu", "gpu:1", "all", or JAX devices. By default, JAX\'s default device.',
        ),
    ]


SHARED: dict[str, Option] = {
    name: get_args(hint)[1] for name, hint in Options.__annotations__.items()
}
# Every estimator takes these, and names any others that it takes.
ALWAYS = ("cov_type", "cluster", "unit_weights", "device")


def with_defaults(given: Any) -> Options:
    """Every shared option, from those that are `given`. Whole numbers are checked."""
    options: Any = {}
    for name, option in SHARED.items():
        value = given.get(name, option.default)
        if option.least is not None and value is not option.default:
            value = check_count(name, value, option.least)
        options[name] = value
    return options


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    plain = int(value) if isinstance(value, Integral) and not isinstance(value, int) else value
    if not any(isinstance(plain, type(choice)) and plain == choice for choice in choices):
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a share."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def as_list(value: Any) -> list[Any]:
    """The items of an option that takes none, one or several."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]
