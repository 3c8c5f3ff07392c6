"""A scheme, and a method: a scheme with its noise, applied to a model."""

from collections.abc import Callable
from dataclasses import dataclass

from ergostep.model.sde import Model
from ergostep.schemes.chain import Chain
from ergostep.schemes.key import MethodKey
from ergostep.schemes.stages import Stages, Vector

# Order p needs the first 2p + 1 moments of the Gaussian.
_NOISE_ORDERS = {"two_point": 1, "three_point": 2}


class NotApplicable(ValueError):
    """The mathematical reason why a scheme cannot be used on a model."""


@dataclass(frozen=True)
class Scheme:
    name: str
    stages: Callable[[Stages], Vector]
    """Returns the next state. Raises NotApplicable if the model does not suit."""
    order: float | None
    """The order of the stationary bias with Gaussian noise, if it is declared."""
    cost: str = ""
    needs: str = "any model"
    even: bool = False
    """Whether the bias has even powers of the step only, with Gaussian noise."""
    reaches_order: Callable[[Model], bool] = lambda model: True
    """Whether `order` holds on a model. Where it does not, the order is 1."""
    exact_bath: bool = False
    """Whether it solves the friction exactly, which then need not be small next to 1/step."""
    entrywise: bool = False
    """Whether it needs only values of f and g, and so can treat a family as one array."""
    unbiased: bool = False
    """Whether it is known to keep the SDE's stationary law at every step."""
    built_in: bool = True

    def declared_order(self, model: Model, noise: str) -> float | None:
        if self.order is None:
            return None
        return (
            min(self.order, _NOISE_ORDERS.get(noise, self.order))
            if self.reaches_order(model)
            else 1
        )

    def apply(self, model: Model, noise: str, boundary: str = "reflect") -> "Method":
        if model.parts and not self.entrywise:
            raise NotApplicable(
                "it needs each coordinate written out, and here there are too many."
            )
        if self.unbiased and (noise, boundary) != ("gaussian", "reflect"):
            raise NotApplicable(
                "its test is that of a Gaussian proposal, and rejects any beyond a wall. Delete "
                "`noise` and `boundary`."
            )
        stages = Stages(model, noise, boundary)
        return Method(self, noise, stages.finish(self.stages(stages)), boundary)


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    noise: str
    chain: Chain
    boundary: str = "reflect"

    @property
    def key(self) -> MethodKey:
        suffix = "" if self.boundary == "reflect" else f"_{self.boundary}"
        return MethodKey(self.scheme.name + suffix, self.noise)

    @property
    def even(self) -> bool:
        """Whether the bias has even powers of the step only."""
        return self.scheme.even and self.noise == "gaussian"

    @property
    def declared_order(self) -> float | None:
        return self.scheme.declared_order(self.chain.model, self.noise)
