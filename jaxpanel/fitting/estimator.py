"""From a function that describes a `Model` to a public estimator, with the shared options."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from inspect import Parameter, Signature, cleandoc, signature
from textwrap import fill
from typing import Any, ParamSpec, TypeVar, get_args

from jaxpanel.errors import ModelError, not_among
from jaxpanel.fitting.estimation import estimate
from jaxpanel.fitting.model import Model
from jaxpanel.fitting.running import run
from jaxpanel.fitting.searching import Settings
from jaxpanel.options import ALWAYS, SHARED, Options, check_choice, with_defaults
from jaxpanel.results.fit import Fit
from jaxpanel.results.record import Record

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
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
    return signature(function).replace(parameters=arguments)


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


def _check_names(function: str, keywords: Iterable[str], public: Signature) -> None:
    for name in keywords:
        if name in public.parameters:
            continue
        if name in SHARED:
            raise ModelError(f"{function} does not take the option {name!r}.")
        raise ModelError(not_among(name, public.parameters, "option"))


def with_options(
    *names: str, **defaults: Any
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Give a function these shared options, in its signature and its docstring.

    Its ``**options`` then hold every shared option, with `defaults` in place of the shared ones.
    An option that it lists in its own signature is left to it.
    """
    taken = {
        name: defaults.get(name, option.default)
        for name, option in SHARED.items()
        if name in (*names, *defaults)
    }

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        public = _signature(function, taken)
        own = signature(function).parameters

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Result:
            _check_names(function.__name__, keywords, public)
            given = public.bind(*arguments, **keywords).arguments
            options = with_defaults(taken | {key: given[key] for key in given if key not in own})
            return function(**given | {key: x for key, x in options.items() if key not in own})

        vars(call)["__signature__"] = public
        call.__doc__ = _docstring(function, list(taken))
        return call

    return decorate


def estimator(
    *also: str, cov_types: Sequence[str] = ("robust",), **defaults: Any
) -> Callable[[Callable[Arguments, Model | Record]], Callable[Arguments, Fit]]:
    """Make a public estimator, which takes the options that all take and `also` those named.

    The function takes its data as `panel` or `data`. It returns a `Model`, or the `Record` that it
    chose among fits of its own.
    """

    def decorate(describe: Callable[..., Model | Record]) -> Callable[..., Fit]:
        own = signature(describe)
        slot = "panel" if "panel" in own.parameters else "data"

        @wraps(describe)
        def fit(**call: Any) -> Fit:
            data = call.pop(slot)
            options = with_defaults({key: call[key] for key in call if key not in own.parameters})
            check_choice("cov_type", options["cov_type"], cov_types)
            settings = Settings.of(options)

            def fit_to(readable: Any) -> Record:
                model = describe(**call, **{slot: readable})
                if isinstance(model, Record):
                    return model
                return estimate(model, settings)

            return run(fit_to, data, call)

        vars(fit).update(__signature__=own.replace(return_annotation=Fit), cov_types=cov_types)
        return with_options(*ALWAYS, *also, **defaults)(fit)

    return decorate
