"""List what a user's own method depends on, so that a rerun notices any change to it.

A function depends on its source text, its default arguments, and the variables and
functions that it names. Anything from an installed package counts by its name and the
package's version. Wherever the dependencies cannot be established, an exception is
raised, and `digests.digest` then has the job fitted again.
"""

import ast
import inspect
import symtable
import sys
import textwrap
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import psutil

from .._io.loading import file_digest

# A file that has changed since this time may no longer hold the code that is running.
_PROCESS_START = psutil.Process().create_time()


def is_code(value: Any) -> bool:
    """Tell whether a value brings code with it, and so needs `dependencies_of`."""
    if callable(value) or isinstance(value, ModuleType | property | classmethod):
        return True
    return not _is_installed(type(value))


def dependencies_of(value: Any) -> list[Any]:
    """Return the values that a callable, a module or an object of a user's class depends on.

    Only the direct dependencies are listed. The caller follows those that are code too.
    """
    match value:
        case partial():
            return [type(value), value.func, value.args, value.keywords]
        case MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget, value.fset]
        case FunctionType() if value.__code__.co_filename.startswith("<decorator-gen"):
            # MNE's `verbose` generates a wrapper that has neither a source nor a module.
            return [vars(value)["__wrapped__"]]
        case FunctionType() if _is_installed(value):
            # A decorator or a factory from a package may hold a user's function.
            is_nested = "<locals>" in value.__qualname__
            closure = inspect.getclosurevars(value).nonlocals if is_nested else None
            return [_name_and_version(value), vars(value).get("__wrapped__"), closure]
        case ModuleType() | type() if _is_installed(value):
            return [_name_and_version(value)]
        case FunctionType():
            source = _source_of(value)
            defaults = value.__defaults__, value.__kwdefaults__
            variables = _variables_named(value, source), _imports_within(source)
            return [value.__qualname__, source, defaults, variables, vars(value)]
        case ModuleType():
            file = Path(getattr(value, "__file__", None) or "")
            names = [name for name in vars(value) if not name.startswith("__")]
            return [file_digest(file), {name: vars(value)[name] for name in names}]
        case type():
            return [value.__qualname__, value.__bases__, _members_of(value)]
    if not _is_installed(type(value)):
        return [
            type(value),
            value.__reduce_ex__(2)[1:3],
        ]  # The state that pickle saves.
    if hasattr(value, "__wrapped__"):  # As after `functools.cache` or `staticmethod`.
        return [type(value), value.__wrapped__]
    # What remains is installed and callable, such as a built-in function or a NumPy ufunc.
    return [type(value), joblib.hash(value), getattr(value, "__dict__", None)]


def _source_of(function: FunctionType) -> str:
    """Return the source text of a function, or raise OSError if it is not certain."""
    file = Path(function.__code__.co_filename)
    if file.name in ("<string>", "<stdin>"):
        raise OSError("The function was defined by exec or at a bare prompt.")
    if function.__code__.co_name == "<lambda>":
        source = _source_of_lambda(function)
    else:
        # Given the function itself, getsource would skip to the one that it wraps.
        source = textwrap.dedent(inspect.getsource(function.__code__))
    # A notebook's cell has no file, and Python keeps its text in memory.
    if (
        file.exists()
        and max(file.stat().st_mtime, file.stat().st_ctime) > _PROCESS_START
    ):
        raise OSError(f"{file} may have been edited after it was imported.")
    return source


def _source_of_lambda(function: FunctionType) -> str:
    """Return the text of a lambda alone, where `inspect.getsource` gives its whole line."""
    lines, _ = inspect.findsource(function.__code__)
    lambdas = [
        node
        for node in ast.walk(ast.parse("".join(lines)))
        if isinstance(node, ast.Lambda)
        and node.lineno == function.__code__.co_firstlineno
    ]
    if len(lambdas) != 1:
        raise OSError("Several lambdas on one line cannot be told apart.")
    return ast.unparse(lambdas[0])


def _variables_named(function: FunctionType, source: str) -> dict[str, Any]:
    """Return the global and enclosing variables that a function names, with their values.

    The globals are taken from the source, because `inspect.getclosurevars` overlooks those
    that are named only within a comprehension or an inner function.
    """
    names: set[str] = set()
    scopes = symtable.symtable(source, function.__name__, "exec").get_children()
    while scopes:
        scope = scopes.pop()
        names |= {
            symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()
        }
        scopes += scope.get_children()
    variables = {
        name: function.__globals__[name]
        for name in sorted(names)
        if name in function.__globals__
    }
    return variables | dict(inspect.getclosurevars(function).nonlocals)


def _imports_within(source: str) -> list[Any]:
    """Return what the import statements in a function's body refer to.

    Nothing is imported here, so a module that is not yet loaded raises an exception, and
    so does a relative import.
    """
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            for alias in node.names:  # "import a.b" gives access to both a and a.b.
                package = alias.name.partition(".")[0]
                imported += [sys.modules[package], sys.modules[alias.name]]
        elif isinstance(node, ast.ImportFrom):
            module = sys.modules["." * node.level + (node.module or "")]
            imported += [getattr(module, alias.name) for alias in node.names]
    return imported


def _members_of(cls: type) -> dict[str, Any]:
    """Return the methods and attributes that a user's class defines."""
    members = {
        name: member
        for name, member in vars(cls).items()
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
    }
    if is_dataclass(cls):
        # The methods that dataclasses generate have no source, but follow from the fields.
        for name in (
            "__init__",
            "__repr__",
            "__eq__",
            "__hash__",
            "__setattr__",
            "__delattr__",
        ):
            if (
                name in members
                and inspect.getfile(inspect.unwrap(members[name])) == "<string>"
            ):
                del members[name]
        members.pop("__replace__", None)
        members["fields"] = [
            (f.name, f.default, f.default_factory) for f in fields(cls)
        ]
    return members


def _module_name(value: Any) -> str:
    """Return the name of the module that defines a function or class, or a module's name."""
    if isinstance(value, FunctionType):  # A decorator may have changed its __module__.
        return value.__globals__.get("__name__") or ""
    return value.__name__ if inspect.ismodule(value) else value.__module__


def _is_installed(value: Any) -> bool:
    """Tell whether a function, class or module belongs to Python or to a package."""
    name = _module_name(value)
    package = name.partition(".")[0]
    if name == "__main__":
        return False
    # This package and MNE count by their versions even when they run from a checkout.
    if package in (__name__.partition(".")[0], "mne", *sys.stdlib_module_names):
        return True
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _name_and_version(value: Any) -> list[Any]:
    """Return the module, the qualified name and the package version of installed code."""
    name = _module_name(value)
    version = getattr(sys.modules.get(name.partition(".")[0]), "__version__", None)
    return [name, getattr(value, "__qualname__", None), str(version)]
