"""The slot forms show the slot's observation as it is, so they have no state of their own."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

from aegis_gym.episodes import Episodes
from aegis_gym.episodes.outcome import USER_NUMBERS, Outcome
from aegis_gym.forms.stepper import WholeSlotStepper, fields_of
from aegis_gym.support.compiling import Array

Decoder = Callable[[Any, tuple[int, ...]], Array]
InfoReader = Callable[[], dict[str, Any]]


class SlotStepper(WholeSlotStepper):
    _NOT_COPIED = ("_reused",)

    def __init__(self, episodes: Episodes, info_keys: tuple[str, ...], decoder: Decoder) -> None:
        super().__init__(episodes, info_keys)
        self._decoder = decoder
        self._bind()

    def _bind(self) -> None:
        self._reused: tuple[Outcome, InfoReader] | None = None

    def show(self, observations: Array) -> Array:
        return observations

    def decode(self, actions: Any, leading: tuple[int, ...]) -> Array:
        return self._decoder(actions, leading)

    def step_single(self, requests: Array) -> tuple[Array, Any, dict[str, Any]]:
        """Copying a few rows out of the same arrays each time is quicker than making new ones."""
        episodes = self.episodes
        if self._reused is None:
            out = episodes.new_outcome()
            self._reused = out, _info_reader(out, self.info_keys)
        out, read_info = self._reused
        episodes.play(episodes.everyone, requests, out)
        return out.observation[0].copy(), out.reward.item(), read_info()


def _info_reader(out: Outcome, keys: tuple[str, ...]) -> InfoReader:
    """A function that gives the info of a batch of one, in arrays of its own.

    The `keys` must include the first few `USER_NUMBERS`. Those are copied as one block.
    """
    in_block = [key for key in USER_NUMBERS if key in keys]
    block: Any = out.bandwidth_hz.base
    numbers = block[: len(in_block), 0]
    readers = [
        (key, values[0].copy if values.ndim > 1 else partial(getitem, values, 0))
        for key, values in fields_of(out, keys).items()
        if key not in in_block
    ]

    def read() -> dict[str, Any]:
        info = dict(zip(in_block, numbers.copy()))  # noqa: B905 (a keyword would cost time)
        for key, read_value in readers:
            info[key] = read_value()
        return info

    return read
