"""Lists the public names and arguments of the Python package, in the form of python.txt."""

import inspect
import re
import subprocess
import sys
import typing
from collections.abc import Callable
from types import ModuleType

from .facts import Facts

PROTOCOL_METHODS = ("__arrow_c_stream__", "__arrow_c_schema__")
#: Users get objects of these classes from other calls, so their constructors are not public.
NOT_CONSTRUCTED_BY_USERS = ("Reader", "Rows", "Scan")


def describe_module(module: ModuleType) -> Facts:
    facts: Facts = {}
    for name in module.__all__:
        value, full_name = getattr(module, name), f"{module.__name__}.{name}"
        if typing.is_typeddict(value):
            facts[f"dict {full_name}"] = [f"key {key}" for key in value.__annotations__]
        elif inspect.isclass(value):
            facts |= describe_class(full_name, value)
        elif callable(value):
            facts[f"def {full_name}"] = describe_arguments(value)
    return facts


def describe_class(full_name: str, cls: type) -> Facts:
    facts: Facts = {f"class {full_name}": [f"subclass of {base.__name__}" for base in cls.__mro__[1:-1]]}
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        is_constructor = name == "__init__" and cls.__name__ not in NOT_CONSTRUCTED_BY_USERS
        if is_constructor or name in PROTOCOL_METHODS or not name.startswith("_"):
            facts[f"def {full_name}.{name}"] = describe_arguments(method)
    return facts


def describe_arguments(function: Callable[..., object]) -> list[str]:
    """Says how the function can be called. A change that only allows more ways to call it removes no fact."""
    parameters = [
        parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"
    ]
    facts, required = [], []
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append(f"any further {parameter.kind.description} arguments")
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts.append(f"{parameter.name} at position {position}")
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts.append(f"{parameter.name} by keyword")
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            facts.append(f"{parameter.name} is optional")
    # Every bound that holds is listed, so that a function may come to require fewer arguments but not more.
    facts.extend(f"requires at most {count} arguments" for count in range(len(required), 10))
    return facts


def describe_ray_command() -> Facts:
    """Reads only the usage summary that argparse generates, and none of the help's prose."""
    output = subprocess.check_output([sys.executable, "-m", "ghlake.ray", "--help"], text=True)
    usage = " ".join(output.split("\n\n")[0].split())
    flags = [f"{flag}{' VALUE' if value else ''}" for flag, value in re.findall(r"\[(--[\w-]+)( \S+?)?\]", usage)]
    positionals = re.sub(r"\[-[^\]]*\]", "", usage.partition("ghlake.ray")[2]).split()
    arguments = [f"{name} at position {position}" for position, name in enumerate(positionals)]
    return {"python -m ghlake.ray": arguments + flags}
