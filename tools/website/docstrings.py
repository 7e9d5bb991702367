"""An extension for Griffe, which reads the docstrings for the API reference."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import griffe

NAME = re.compile(r"(?<![`\[])`([\w.]+)(?:\(\))?`(?!`)")


class PublicDocstrings(griffe.Extension):
    """Show the shared options, and link the public names that a docstring mentions."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Rewrite the docstrings of all public objects."""
        public = {path: target for path, target in _public(pkg) if not target.is_module}
        for path, target in public.items():
            if target.is_function and "options" in target.parameters:
                _add_shared_options(path, target)
            if target.docstring:
                # Two colons introduce an indented block, which in Markdown needs no mark.
                text = target.docstring.value.replace("::\n", ":\n")
                target.docstring.value = _linked(text, path, public)


def _add_shared_options(path: str, target: griffe.Function) -> None:
    """The source has only ``**options``. A decorator spells them out when it is imported."""
    function = griffe.dynamic_import(path)
    arguments = inspect.signature(function).parameters.values()
    target.parameters = griffe.Parameters(*map(_parameter, arguments))
    target.docstring.value = inspect.getdoc(function)


def _parameter(argument: inspect.Parameter) -> griffe.Parameter:
    kind = griffe.ParameterKind[argument.kind.name.lower()]
    default = None if argument.default is argument.empty else repr(argument.default)
    return griffe.Parameter(argument.name, kind=kind, default=default)


def _public(parent: griffe.Object | griffe.Alias) -> Iterator[tuple[str, griffe.Object]]:
    """Each public path under a package or a class, and the object that it leads to."""
    for name, member in parent.members.items():
        wanted = not name.startswith("_")
        if parent.is_module:
            inside = not member.is_alias or member.target_path.startswith("jaxpanel.")
            wanted &= inside and (member.is_alias or name in ("core", "simulate", "structures"))
        if wanted:
            yield member.path, member.final_target if member.is_alias else member
            yield from _public(member)


def _linked(text: str, path: str, public: dict[str, griffe.Object]) -> str:
    """Look for each name among the object's members, then in each scope around it."""
    own = [parameter.name for parameter in getattr(public[path], "parameters", ())]
    scopes = [path.rsplit(".", up)[0] for up in range(path.count(".") + 1)]

    def link(mention: re.Match[str]) -> str:
        name = mention[1].removeprefix("jaxpanel.")
        inside = ["jaxpanel"] if name != mention[1] else scopes
        found = next((f"{each}.{name}" for each in inside if f"{each}.{name}" in public), path)
        if mention[1] in own or found == path or not public[found].docstring:
            return mention[0]
        return f"[{mention[0]}][{found}]"

    return NAME.sub(link, text)
