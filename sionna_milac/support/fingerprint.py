"""A digest of a user's code and of the data that it holds, so that a change is noticed.

It follows a function into its defaults, its closure, and the globals and local modules that it
names. Comments, line numbers and paths do not count. Installed libraries count by name alone.
"""

import dis
import hashlib
import pickle
import sys
import sysconfig
from contextlib import suppress
from importlib import util
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from sionna_milac.backend import namespace
from sionna_milac.backend.helpers import generic

_LIBRARIES = tuple({sysconfig.get_path("stdlib"), str(Path(__file__).parents[1])})
_FRAMEWORKS = ("sionna", "tensorflow", "keras", "torch")
_DATA_FILES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pkl", ".keras", ".csv", ".json")
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...))


class Fingerprint:
    """The digest of one value.

    Attributes:
        sha256: In hexadecimal.
        local_modules: The user's own modules that were met, which a worker may not have.
    """

    def __init__(self, value: Any) -> None:
        self.local_modules: set[ModuleType] = set()
        self._hash = hashlib.sha256()
        self._places: dict[int, int] = {}
        # Held here, a temporary cannot hand its id on to another.
        self._met: list[Any] = []
        self._add(value)
        self.sha256 = self._hash.hexdigest()

    def _note(self, *parts: Any) -> None:
        self._hash.update(repr(parts).encode())

    def _add(self, value: Any) -> None:
        if isinstance(value, str | PurePath):
            self._add_text(str(value))
        elif isinstance(value, _PLAIN):
            self._note(value)
        elif isinstance(value, list | tuple):
            self._add_items(value)
        elif isinstance(value, set | frozenset):
            self._note(sorted(Fingerprint(item).sha256 for item in value))
        elif id(value) in self._places:
            self._note("again", self._places[id(value)])
        else:
            self._places[id(value)] = len(self._met)
            self._met.append(value)
            self._add_object(value)

    def _add_items(self, items: Any) -> None:
        self._note(len(items))
        for item in items:
            self._add(item)

    def _add_text(self, text: str) -> None:
        self._note(text)
        if len(text) < 250 and text.endswith(_DATA_FILES) and Path(text).is_file():
            self._add_file(Path(text))

    def _add_file(self, path: Path) -> None:
        with path.open("rb") as file:
            self._note(hashlib.file_digest(file, "sha256").hexdigest())

    def _add_object(self, value: Any) -> None:
        if isinstance(value, dict | NpzFile):
            self._add_items(list(value.items()))
        elif isinstance(value, np.ndarray | np.generic) or namespace(value).differentiable:
            self._add_array(np.asarray(namespace(value).to_numpy(value)))
        elif isinstance(value, ModuleType):
            self._add_module(value)
        elif isinstance(value, MethodType):
            self._add((value.__func__, value.__self__))
        elif isinstance(value, FunctionType | type) and not self._is_local(value.__module__):
            self._note(value.__module__, value.__qualname__)
            # A library's decorator or factory may hold the user's function.
            self._add(getattr(value, "__wrapped__", None))
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add((value.__bases__, _members(value)))
        else:
            self._add_instance(value)

    def _add_array(self, array: np.ndarray) -> None:
        self._note(array.dtype.str, array.shape)
        if array.dtype.hasobject:
            self._add(array.tolist())
        else:
            self._hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def _add_module(self, module: ModuleType) -> None:
        self._note(module.__name__)
        if self._is_local(module.__name__):
            self._add(_members(module))

    def _add_function(self, function: FunctionType) -> None:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                cells.append(cell.cell_contents)
        self._add((function.__defaults__, function.__kwdefaults__, cells, vars(function)))
        self._add_code(function.__code__, function.__globals__)

    def _add_code(self, code: CodeType, scope: dict[str, Any]) -> None:
        self._note(code.co_code, code.co_names)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                self._add_code(constant, scope)
            else:
                self._add(constant)
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
                self._add(scope[step.argval])
            elif step.opname == "IMPORT_NAME" and step.argval:
                spec = util.find_spec(step.argval.partition(".")[0])
                if spec and spec.has_location and not _is_installed(str(spec.origin)):
                    self._add_file(Path(str(spec.origin)))

    def _add_instance(self, value: Any) -> None:
        self._add((type(value), getattr(value, "__wrapped__", None)))
        if any(kind.__module__.partition(".")[0] in _FRAMEWORKS for kind in type(value).__mro__):
            # A framework's objects are full of state that changes with each call.
            weights = getattr(value, "state_dict", None) or getattr(value, "get_weights", dict)
            plain = {k: v for k, v in _members(value).items() if isinstance(v, int | float)}
            self._add((weights(), {k: v for k, v in plain.items() if k[0] != "_" and k != "built"}))
            return
        try:
            state = value.__reduce_ex__(4)
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError):
            state = _members(value)
        self._add(state)

    def _is_local(self, name: str | None) -> bool:
        local = _is_local_module(name)
        if local and name in sys.modules and name != "__main__":
            self.local_modules.add(sys.modules[name])
        return local


def digest_of_results(code: str, arrays: list[np.ndarray]) -> str:
    """The digest ``code``, joined with what that code gave on a fixed input.

    This shows a change in anything else that it depends on, such as a file. A few mixes of the
    entries, to four digits, are the same on every machine.
    """
    summary = [code]
    for array in arrays:
        mixes = array.reshape(1, -1) @ generic(array.size, 3, 8, array)
        summary += [f"{size:.3e}" for size in np.abs(mixes[0])]
    return hashlib.sha256(repr(summary).encode()).hexdigest()


def is_from_a_library(value: Any) -> bool:
    """Whether it is a module, or an installed library's own function or class."""
    named = hasattr(value, "__name__") and not _is_local_module(getattr(value, "__module__", "sys"))
    return named or isinstance(value, ModuleType)


def _is_local_module(name: str | None) -> bool:
    if name is None or name == "__main__" or name not in sys.modules:
        return True
    file = getattr(sys.modules[name], "__file__", None)
    framework = name.partition(".")[0] in _FRAMEWORKS
    return file is not None and not framework and not _is_installed(file)


def _is_installed(file: str) -> bool:
    packaged = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(packaged) or any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


def _members(owner: Any) -> dict[str, Any]:
    """Its attributes, without those that Python keeps for itself."""
    found = {}
    for name, member in getattr(owner, "__dict__", {}).items():
        member = getattr(member, "fget", member) if isinstance(member, property) else member
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_")):
            found[name] = member
    return found
