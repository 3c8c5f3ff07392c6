"""How a method is named."""

from typing import NamedTuple


class MethodKey(NamedTuple):
    """What tables call a scheme with its noise."""

    scheme: str
    noise: str

    @property
    def label(self) -> str:
        plain = self.noise in ("gaussian", "unknown")
        return self.scheme if plain else f"{self.scheme}, {self.noise}"

    @property
    def nameless(self) -> bool:
        """Of series whose integrator was given no name, so that sentences leave it out."""
        return self.scheme == "external"
