"""The command `list`: what each application does, with its mesh and its parameters."""

import inspect
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .application import Application, built_in_names, load

_INDENT = " " * 4


def listing(names: Sequence[str]) -> str:
    """All built-in applications in brief, or else the named ones with their whole description."""
    entries = [_entry(load(name), whole=bool(names)) for name in names or built_in_names()]
    hint = "`ocp-saddle list NAME` has the formulas, and `ocp-saddle solve NAME` runs one."
    return "\n\n".join(entries if names else [*entries, hint])


def _entry(application: Application, whole: bool) -> str:
    description = inspect.getdoc(application.module) or ""
    if not whole:
        description = description.split("\n\n")[0]
    mesh = application.mesh
    size = "" if Path(mesh).suffix else f", h = {_text(application.h)}"
    parameters = [f"{name}={_text(value)}" for name, value in application.defaults().items()]
    lines = [description, f"mesh: {mesh}{size}", f"parameters: {', '.join(parameters) or 'none'}"]
    return application.name + "\n" + textwrap.indent("\n".join(filter(None, lines)), _INDENT)


def _text(value: Any) -> str:
    """As `--set` takes it."""
    if value is inspect.Parameter.empty:
        return "(required)"
    return f"{value:g}" if isinstance(value, float) else str(value)
