"""The libraries of the optional extra `formats`, which are imported only when a file needs one."""

import importlib
from types import ModuleType

from ..errors import InputError


def library(module: str, format_name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{format_name} files need {module.partition('.')[0]}, of the extra ptychonb[formats]: "
            f'run pip install ".[formats]" in the folder that ptychonb was installed from ({error})'
        ) from None
