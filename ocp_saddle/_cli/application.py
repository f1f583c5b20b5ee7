"""Finding an application, built in or the user's, and checking its parameters."""

import difflib
import importlib
import importlib.machinery
import importlib.util
import inspect
import math
import os
import pkgutil
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from .. import Error, InputError

DEFAULT_H = 1 / 32
_DEFAULT_SHAPE = "square"
_BUILT_IN_PACKAGE = "ocp_saddle.forms"
_USER_PACKAGE = "_ocp_application"


@dataclass(frozen=True)
class Application:
    name: str
    file: Path
    module: ModuleType

    @property
    def mesh(self) -> str:
        """A built-in shape, or a file relative to the application's."""
        return str(getattr(self.module, "MESH", _DEFAULT_SHAPE))

    @property
    def h(self) -> Any:
        """The mesh size for the application's own shape."""
        return getattr(self.module, "H", DEFAULT_H)

    def build(self, domain: Any, **parameters: Any) -> Any:
        from .. import ControlProblem  # late: it loads DOLFINx

        with _blamed_on(self.file):
            problem = self.module.build(domain, **parameters)
        if not isinstance(problem, ControlProblem):
            kind = type(problem).__name__
            raise InputError(f"{self.file}: build must return a ControlProblem, not {kind}")
        return problem

    def defaults(self) -> dict[str, Any]:
        """Of build's named parameters. One without a default has `inspect.Parameter.empty`."""
        signature = list(inspect.signature(self.module.build).parameters.values())
        if not signature:
            raise InputError(f"{self.file}: build must take the domain as its first argument")
        named = [p for p in signature[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        return {p.name: p.default for p in named}

    def parameters(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The values of all of build's parameters: those given, else its defaults."""
        values = self.defaults()
        *_, last = inspect.signature(self.module.build).parameters.values()
        for name, value in given.items():
            if name not in values and last.kind is not last.VAR_KEYWORD:
                raise InputError(f"{self.name} has no parameter {name!r}{_choices(name, values)}")
            values[name] = _checked(name, value, values.get(name))
        for name, value in values.items():
            if value is inspect.Parameter.empty:
                raise InputError(f"{self.name} needs --set {name}=VALUE")
        return values


def built_in_names() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_BUILT_IN_PACKAGE).__path__)
    return sorted(m.name.replace("_", "-") for m in modules if not m.name.startswith("_"))


def load(name: str) -> Application:
    """Import the built-in application `name`, or run the file of that name."""
    if name.replace("_", "-") in built_in_names():
        module = importlib.import_module(f"{_BUILT_IN_PACKAGE}.{name.replace('-', '_')}")
        return Application(name.replace("_", "-"), Path(str(module.__file__)), module)
    file = Path(name)
    if file.suffix.lower() != ".py":
        if os.path.isfile(f"{name}.py"):
            raise InputError(f"unknown application {name!r} (did you mean {name}.py?)")
        choices = _choices(name, built_in_names())
        example = f"{name}.py" if file.name and not file.suffix else "FILE.py"
        raise InputError(f"unknown application {name!r}{choices}; or give a file, as in {example}")
    if not file.is_file():
        built_in = file.stem.replace("_", "-")
        hint = f" (did you mean the built-in {built_in}?)" if built_in in built_in_names() else ""
        raise InputError(f"{file}: no such file{hint}")
    with _blamed_on(file):
        module = _run_file(file.absolute())
    if not callable(getattr(module, "build", None)):
        raise InputError(f"{file} defines no function build(domain, **parameters)")
    return Application(file.stem, file, module)


def _run_file(file: Path) -> ModuleType:
    """Run it as a module of its folder, so `import helper` and `from . import helper` work."""
    package = ModuleType(_USER_PACKAGE)
    package.__path__ = [str(file.parent)]
    sys.modules[_USER_PACKAGE] = package
    sys.path.insert(0, str(file.parent))
    name = f"{_USER_PACKAGE}.{file.stem.replace('.', '_')}"
    loader = importlib.machinery.SourceFileLoader(name, str(file))
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Not through the bytecode cache, which misses an edit within the same second.
    exec(loader.source_to_code(file.read_bytes(), str(file)), module.__dict__)
    return module


@contextmanager
def _blamed_on(file: Path) -> Iterator[None]:
    """Turn a foreign error into one line that says where in `file` it came from. Not collective."""
    try:
        yield
    except Error:
        raise
    except SyntaxError as error:
        raise InputError(f"{error.filename}:{error.lineno}: SyntaxError: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) == file.absolute()]
        place = f"{file}:{lines[-1]}" if lines else file
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


def _checked(name: str, value: Any, default: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"the parameter {name} is NaN")
    if type(default) in (int, float) and not (value is None or type(value) in (int, float)):
        raise InputError(f"the parameter {name} must be a number, not {value!r}")
    return float(value) if type(default) is float and value is not None else value


def _choices(wrong: str, known: Iterable[str]) -> str:
    known = list(known)
    guess = "".join(f"did you mean {name}? " for name in difflib.get_close_matches(wrong, known, 1))
    return f" ({guess}known: {', '.join(known) or 'none'})"
