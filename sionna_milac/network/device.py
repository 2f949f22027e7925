"""A MiLAC as it is built, before it is tuned."""

from dataclasses import dataclass, replace

from sionna_milac.backend import Array
from sionna_milac.network.antennas import Antennas
from sionna_milac.network.circuit import Network
from sionna_milac.network.components import Components
from sionna_milac.network.topology import Topology


@dataclass(frozen=True, eq=False)
class Device:
    """A graph of components, with their errors and the antennas that load it.

    A designer knows the graph and the components. The errors, and any coupling that the design
    ignores, show only in how a tuned device responds.
    """

    topology: Topology
    components: Components
    errors: Array | None = None
    antennas: Antennas | None = None
    values: Array | None = None  # its present setting in siemens, from which refinement goes on

    def for_each_subcarrier(self) -> "Device":
        """With one more leading axis for its errors, which every subcarrier's network shares."""
        return self if self.errors is None else replace(self, errors=self.errors[..., None, :])

    def tuned_to(self, values: Array) -> Network:
        """The network with its components set to ``values``, in siemens."""
        return Network(self.topology, values, self.components, self.errors, self.antennas)
