"""The libraries of the optional extra `formats`, which are imported only when a file needs one."""

import importlib
import importlib.util
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from ..errors import InputError


def library(module: str, format_name: str, alone: bool = False) -> ModuleType:
    """Import the module, or say how to install it. With `alone`, the packages around it are left out."""
    try:
        return _import_alone(module) if alone else importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{format_name} files need {module.partition('.')[0]}, of the extra ptychonb[formats]: "
            f'run pip install ".[formats]" in the folder that ptychonb was installed from ({error})'
        ) from None


def _import_alone(name: str) -> ModuleType:
    top, *between, _ = name.split(".")
    roots = getattr(importlib.util.find_spec(top), "submodule_search_locations", None) or ()
    spec = PathFinder.find_spec(name, [str(Path(root, *between)) for root in roots])
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError(f"No module named {name!r}")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
