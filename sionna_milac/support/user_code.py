"""A user's function or data, on its way to the workers."""

import pickle
from functools import cached_property, lru_cache
from typing import Any

from sionna_milac.support.fingerprint import Fingerprint


class UserCode:
    """It is pickled by value, so a worker needs none of the user's files and has no stale copy."""

    def __init__(self, value: Any, name: str | None = None) -> None:
        self.value = value
        self.name = name or getattr(value, "__name__", type(value).__name__)
        self._packed: bytes | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return self.value(*args, **kwargs)
        except Exception as error:
            raise ValueError(f"{self.name} raised {type(error).__name__}: {error}") from error

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: Any) -> "UserCode":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self.pack(), self.name)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.value)

    def pack(self) -> bytes:
        """The value as it was when this was first called."""
        if self._packed is None:
            self._packed = self._pickled()
        return self._packed

    def _pickled(self) -> bytes:
        import cloudpickle

        registered = cloudpickle.list_registry_pickle_by_value()
        ours = [each for each in self.fingerprint.local_modules if each.__name__ not in registered]
        try:
            for module in ours:
                cloudpickle.register_pickle_by_value(module)
            return bytes(cloudpickle.dumps(self.value))
        except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"{self.name} cannot be sent to other processes ({error}). Run with workers=1."
            ) from error
        finally:
            for module in ours:
                cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=8)
def _unpacked(packed: bytes, name: str) -> UserCode:
    return UserCode(pickle.loads(packed), name)
