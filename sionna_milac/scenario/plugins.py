"""Users' own beamformers, channels and training in a scenario, from Python or from a plugin.

Only a caller can name a plugin's file. A scenario or a folder of results never does.
"""

import sys
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from sionna_milac.beamforming.kinds import KINDS
from sionna_milac.channels.settings import MODELS
from sionna_milac.support.fingerprint import is_from_a_library
from sionna_milac.support.settings import bare, unknown
from sionna_milac.support.user_code import UserCode
from sionna_milac.training.settings import METHODS

Names = dict[str, UserCode]
_BUILT_IN = {"beamformer": {*KINDS, "digital"}, "model": set(MODELS), "method": set(METHODS)}


def load(files: Sequence[str | PathLike[str]]) -> Names:
    """Run each file, and return the functions and the arrays that it names."""
    if isinstance(files, str | PathLike):
        files = [files]
    names: Names = {}
    for file in files:
        for name, value in _defined_in(_executed(Path(file).expanduser())).items():
            if name in names:
                raise ValueError(f"Two plugins define {name!r}. Rename one.")
            names[name] = UserCode(value, name)
    return names


def adopted(tables: Any, names: Names, key: str = "") -> Any:
    """A copy of a scenario's tables, in which each of the user's parts is a :class:`UserCode`."""
    if key.rpartition(".")[2] == "parameters" or "parameters." in key:
        # They are the function's own, whatever they are called.
        return tables
    if isinstance(tables, dict):
        return {name: adopted(value, names, str(name)) for name, value in tables.items()}
    if isinstance(tables, list):
        return [adopted(value, names, key) for value in tables]
    setting = key.rpartition(".")[2]
    if setting not in _BUILT_IN or isinstance(tables, UserCode):
        return tables
    if callable(tables):
        return UserCode(tables)
    return _named(setting, tables, names) if isinstance(tables, str) and names else tables


def _named(setting: str, typed: str, names: Names) -> str | UserCode:
    """What a name stands for. As with our own, its case and its dashes do not matter."""
    is_built_in = bare(typed) in map(bare, _BUILT_IN[setting])
    if typed.strip() in names:
        if is_built_in:
            raise ValueError(
                f"{setting} = {typed!r} is built in, and a plugin defines it too. Rename that."
            )
        return names[typed.strip()]
    if is_built_in:
        return typed
    alike = [code for name, code in names.items() if bare(name) == bare(typed)]
    if len(alike) != 1:
        raise ValueError(unknown(setting, typed, [*names, *sorted(_BUILT_IN[setting])]))
    return alike[0]


def _executed(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"There is no plugin file {path}.")
    module = ModuleType(f"sionna_milac_plugin_{path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    # As a script does, it may import the files beside it.
    sys.path.insert(0, folder := str(path.absolute().parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except Exception as error:
        raise ValueError(f"The plugin {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    return module


def _defined_in(module: ModuleType) -> dict[str, Any]:
    """Its public callables and arrays, but no library's function that it merely imports."""
    return {
        name: value
        for name, value in vars(module).items()
        if not name.startswith("_")
        and (callable(value) or hasattr(value, "shape"))
        and not is_from_a_library(value)
    }
