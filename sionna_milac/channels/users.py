"""Several users as one channel, with a row, or a column, for each of their antennas."""

from typing import Any

from sionna_milac.channels.response import Dense
from sionna_milac.channels.source import Draw, Random, Source


class UserGroups(Source):
    """Each channel holds as many draws of a model between the base station and one user."""

    def __init__(self, single: Source, *args: Any) -> None:
        super().__init__(*args)
        self._single, self.is_portable = single, single.is_portable

    def draw(self, random: Random, batch_size: Any) -> Draw:
        assert self.users is not None
        links = self._single.draw(random, batch_size * self.users.number)
        return [Dense(self.users.grouped(link.h)) for link in links]

    def mean_gain(self) -> float:
        return self._single.mean_gain()

    def held_entries(self) -> int:
        subcarriers = 1 if self.settings.is_flat else len(self.frequencies)
        return subcarriers * self.num_tx_ant * self.num_rx_ant

    def working_entries(self) -> int:
        assert self.users is not None
        return self.users.number * self._single.working_entries()

    def peak_entries(self) -> int:
        assert self.users is not None
        return 5 * self.held_entries() + self.users.number * self._single.peak_entries()
