"""What a user's own method consists of, so that a change to it is noticed."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from .._io.loading import file_digest


def is_code(value: Any) -> bool:
    return callable(value) or isinstance(value, CodeType | ModuleType)


def parts_of(value: Any) -> list[Any]:
    """Return what a callable, a module or compiled code depends on, one level down.

    What is installed goes by its name and its package's version.
    """
    match value:
        case partial():
            return [value.func, value.args, value.keywords]
        case MethodType():
            return [value.__func__, value.__self__]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case FunctionType() | ModuleType() | type() if _is_installed(value):
            wrapped = isinstance(value, FunctionType) and vars(value).get("__wrapped__")
            return [*_name_of(value), wrapped]
        case ModuleType():
            code = {
                k: x for k, x in vars(value).items() if is_code(x) and k[:2] != "__"
            }
            return [file_digest(Path(getattr(value, "__file__", None) or "")), code]
        case FunctionType():
            defaults = value.__defaults__, value.__kwdefaults__
            return [value.__code__, defaults, [*_variables(value)]]
        case type():
            own = {k: x for k, x in vars(value).items() if k[:2] != "__" or is_code(x)}
            return [value.__bases__, own]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [
        type(value),
        getattr(value, "__name__", None),
        getattr(value, "__dict__", None),
    ]


def _variables(function: FunctionType) -> Iterator[Any]:
    """Yield what it takes from around it: its closure, and the globals that it names."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        yield [function.__globals__.get(name) for name in code.co_names]


def _module_of(value: Any) -> str:
    if isinstance(value, FunctionType):  # a decorator may have changed its __module__
        return value.__globals__.get("__name__") or ""
    return value.__name__ if inspect.ismodule(value) else value.__module__


def _is_installed(value: Any) -> bool:
    package = (name := _module_of(value)).partition(".")[0]
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    known = package in (__name__.partition(".")[0], *sys.stdlib_module_names)
    packaged = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return name != "__main__" and (known or packaged)


def _name_of(value: Any) -> list[Any]:
    name = _module_of(value)
    version = getattr(sys.modules.get(name.partition(".")[0]), "__version__", None)
    return [name, getattr(value, "__qualname__", None), str(version)]
