"""Lets a folder offer names without importing them, so that a command loads torch or xarray only if it needs them."""

import ast
import importlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


@cache
def offered_names(package: str) -> dict[str, str]:
    """The module of each name that the package's `__init__` imports under `if TYPE_CHECKING`."""
    source = ast.parse(Path(str(sys.modules[package].__file__)).read_text(encoding="utf-8"))
    imports = [line for block in source.body if isinstance(block, ast.If) for line in block.body]
    return {name.name: str(line.module) for line in imports if isinstance(line, ast.ImportFrom) for name in line.names}


def on_first_use(package: str) -> Callable[[str], Any]:
    """The `__getattr__` for a package, which imports an offered name when it is asked for."""

    def offered(name: str) -> Any:
        if name not in offered_names(package):
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(importlib.import_module(offered_names(package)[name]), name)

    return offered
