"""What a layer is on Sionna 0.19 and 1.x: a Keras layer."""

import inspect
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_milac.backend import no_autograph
from sionna_milac.support.installed import dtype_of, sionna

if keras.backend.backend() != "tensorflow":
    raise ImportError(
        f"This Sionna runs on TensorFlow, but Keras is set to {keras.backend.backend()!r}. "
        "Set KERAS_BACKEND=tensorflow before importing it."
    )


class FrameworkLayer(keras.layers.Layer):
    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("sionna_milac."):
            keras.utils.register_keras_serializable("sionna_milac")(cls)

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        # Sionna 0.19 states the precision as a dtype.
        dtype = kwargs.pop("dtype", None)
        if precision is None and dtype is not None:
            precision = "double" if tf.as_dtype(dtype).real_dtype == tf.float64 else "single"
        precision = sionna().precision(precision)
        # Keras would cast double-precision inputs down.
        super().__init__(autocast=False, dtype=dtype_of(precision, real=True), **kwargs)
        self.precision = precision

    @no_autograph
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras takes only tensors by position, so a number or a design goes by name.
        tensors = next((i for i, arg in enumerate(args) if not hasattr(arg, "shape")), len(args))
        names = list(inspect.signature(self.call).parameters)
        if len(args) > len(names):
            raise TypeError(
                f"{type(self).__name__} takes {', '.join(names)}; got {len(args)} inputs."
            )
        kept = max(tensors, 1)
        # Keras 2 would turn double-precision NumPy arrays and numbers into single.
        first = [
            tf.constant(np.asarray(arg)) if isinstance(arg, list | np.ndarray) else arg
            for arg in args[:kept]
        ]
        return super().__call__(
            *first, **dict(zip(names[kept:], args[kept:], strict=False)), **kwargs
        )

    def build(self, input_shape: Any) -> None:
        self.built = True

    def _add_values(self, initial: np.ndarray) -> Any:
        weight = self.add_weight(
            name="values", shape=initial.shape, dtype="float64", initializer="zeros"
        )
        self._assign(weight, initial)
        return weight

    def _assign(self, weight: Any, values: np.ndarray) -> None:
        weight.assign(values)

    def _tensor(self, x: Any, dtype: str) -> Any:
        return sionna().xp.asarray(x, dtype)

    def _framework_config(self) -> dict[str, Any]:
        return {"name": self.name, "trainable": self.trainable}
