"""How the parts of a solve put their state into a checkpoint, and take it back."""

from abc import ABC, abstractmethod
from typing import Any

from infsup_tf.io.codecs import Codec


class Stateful(ABC):
    """An object that declares its state, from which it is both written and read."""

    @abstractmethod
    def stored(self) -> dict[str, Codec]:
        """Declares the state: by its key in the file, how each attribute is stored. The attribute
        has the key's name, unless the codec gives another. They are read in this order."""

    def get_state(self) -> dict[str, Any]:
        """Returns numbers, strings and arrays, in lists and dictionaries."""
        pairs = self.stored().items()
        return {key: codec.write(getattr(self, codec.attribute or key)) for key, codec in pairs}

    def set_state(self, state: dict[str, Any]) -> None:
        """A subclass extends this to migrate an older state, or to rebuild what follows from it."""
        for key, codec in self.stored().items():
            if key in state or not codec.is_added:
                setattr(self, codec.attribute or key, codec.read(state[key]))


def unpacked(state: dict[str, Any], key: str, names: str) -> dict[str, Any]:
    """Returns the state with the list that format 3 held under that key, if it has one, spread
    over the keys `names`."""
    if key not in state:
        return state
    return state | dict(zip(names.split(), state[key], strict=True))
