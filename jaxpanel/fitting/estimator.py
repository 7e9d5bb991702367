"""From a function that describes a `Model` to a public estimator, with the shared options."""

import re
from collections.abc import Callable, Sequence
from functools import wraps
from inspect import Parameter, Signature, cleandoc, signature
from textwrap import fill
from typing import Any, ParamSpec, get_args

from jaxpanel.errors import ModelError, not_among
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.running import run
from jaxpanel.fitting.searching import Settings
from jaxpanel.options import ALWAYS, SHARED, Options, check_choice, with_defaults
from jaxpanel.results.fit import Fit
from jaxpanel.results.record import Record

Arguments = ParamSpec("Arguments")
DOCSTRING_WIDTH = 96


def _signature(function: Callable[..., Any], defaults: dict[str, Any]) -> Signature:
    """The function's own arguments, and then those of the shared options that it takes."""
    own = signature(function).parameters
    arguments = [each for each in own.values() if each.kind is not each.VAR_KEYWORD]
    for name, default in defaults.items():
        if name not in own:
            kind = get_args(Options.__annotations__[name])[0]
            arguments.append(
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            )
    return Signature(arguments, return_annotation=Fit)


def _docstring(function: Callable[..., Any], names: Sequence[str]) -> str:
    """The function's docstring, with the help of each shared option that it does not describe."""
    text, heading, examples = cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
    described = ", ".join(re.findall(r"(?m)^(\w[\w, ]*)\n    \S", text)).split(", ")
    for name in names:
        if name not in described:
            lines = fill(
                SHARED[name].help, DOCSTRING_WIDTH, initial_indent="    ", subsequent_indent="    "
            )
            text += f"\n{name}\n{lines}"
    return text + heading + examples


def estimator(
    *also: str, cov_types: Sequence[str] = ("robust",), **defaults: Any
) -> Callable[[Callable[Arguments, Model | Record]], Callable[Arguments, Fit]]:
    """Make a public estimator, which takes the options that all take and `also` those named.

    The function takes its data as `panel` or `data`, and ``**options`` with every shared option.
    It returns a `Model`, or the `Record` that it chose among fits of its own. `defaults` replace
    the shared ones.
    """
    taken = {
        name: defaults.get(name, option.default)
        for name, option in SHARED.items()
        if name in (*ALWAYS, *also, *defaults)
    }

    def decorate(describe: Callable[..., Model | Record]) -> Callable[..., Fit]:
        public = _signature(describe, taken)
        own = signature(describe).parameters
        slot = "panel" if "panel" in own else "data"

        @wraps(describe)
        def fit(*arguments: Any, **keywords: Any) -> Fit:
            for name in keywords.keys() - public.parameters.keys():
                raise ModelError(
                    f"{describe.__name__}: {not_among(name, public.parameters, 'option')}"
                )
            call = public.bind(*arguments, **keywords).arguments
            data = call.pop(slot)
            # An option that the function lists itself is for it to check.
            options = with_defaults(taken | {name: call[name] for name in call if name not in own})
            check_choice("cov_type", options["cov_type"], cov_types)
            settings = Settings.of(options)

            def fit_to(readable: Any) -> Record:
                shared = {name: value for name, value in options.items() if name not in own}
                model = describe(**call | shared | {slot: readable})
                if isinstance(model, Record):
                    return model
                return estimate(model, settings)

            return run(fit_to, data, call)

        vars(fit)["__signature__"] = public
        fit.__doc__ = _docstring(describe, list(taken))
        return fit

    return decorate
