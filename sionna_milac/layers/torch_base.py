"""What a layer is on Sionna 2.x: one of Sionna's blocks."""

from typing import Any

import numpy as np
import torch
from sionna.phy import Block

from sionna_milac.backend import torch_ops
from sionna_milac.support.installed import sionna


class FrameworkLayer(Block):
    def __init__(self, precision: str | None = None, device: str | None = None) -> None:
        super().__init__(precision=sionna().precision(precision), device=device)

    def _convert(self, v: Any) -> Any:
        # Sionna's conversion rejects a design, and rounds a channel that is solved in double.
        return v

    def _add_values(self, initial: np.ndarray) -> Any:
        return torch.nn.Parameter(self._tensor(initial, "float64"))

    def _assign(self, weight: Any, values: np.ndarray) -> None:
        with torch.no_grad():
            weight.copy_(self._tensor(values, "float64"))

    def _tensor(self, x: Any, dtype: str) -> Any:
        return torch_ops.asarray(x, dtype).to(self.device)

    def _framework_config(self) -> dict[str, Any]:
        return {}
