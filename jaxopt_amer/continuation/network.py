"""A small regression network, with one hidden layer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.support.host import namespace
from jaxopt_amer.support.shapes import PerPath, Scalar

Features = Float[Array, "features samples"]
Inputs = Float[Array, "inputs samples"]
Outputs = Float[Array, "*outputs samples"]

# Written out, a product becomes part of the ramps' kernel, in a fifth of a library's time.
_MOST_WRITTEN_OUT = 16


class Layers(NamedTuple):
    """y = outer·ramp(inner x) + direct·x, where x is the inputs and then a constant 1.

    Outputs share the ramps.
    """

    inner: Float[Array, "width inputs+1"]
    outer: Float[Array, "*outputs width"]
    direct: Float[Array, "*outputs inputs+1"]

    def __call__(self, inputs: Inputs) -> Outputs:
        return (_output.fun if namespace(inputs) is np else _output)(self, inputs)


@jax.custom_jvp
def _output(layers: Layers, inputs: Inputs) -> Outputs:
    inner, outer, direct = layers
    return outer @ ramp(_hidden(inner, inputs)) + direct[..., :-1] @ inputs + direct[..., -1:]


@functools.partial(_output.defjvp, symbolic_zeros=True)
def _output_jvp(given: tuple[Layers, Inputs], moves: tuple[Any, Any]) -> tuple[Outputs, Outputs]:
    """JAX's own reverse pass would transpose the ramps, which takes longer than all the rest."""
    layers, inputs = given
    if layers.outer.ndim > 1 or not all(isinstance(x, SymbolicZero) for x in moves[0]):
        dense = jax.tree.map(
            lambda x, move: 0 * x if isinstance(move, SymbolicZero) else move, given, moves
        )
        return jax.jvp(_output.fun, given, dense)
    # Greeks run under `vmap`, where only a true product leaves the ramps' axis first.
    inner, outer, direct = layers
    ramps, steepness = ramp_and_slope(inner[:, :-1] @ inputs + inner[:, -1:])
    slopes = (inner[:, :-1].T * outer) @ steepness + direct[:-1, None]
    return outer @ ramps + direct[:-1] @ inputs + direct[-1], (slopes * moves[1]).sum(axis=0)


class Network(eqx.Module):
    """`Layers` between scalings taken from the data, so that units do not matter."""

    layers: Layers
    knee: Float[Array, " features"]
    centre: Float[Array, " rows"]
    gain: Float[Array, " rows"]
    offset: Float[Array, "*outputs"]
    scale: Scalar
    rivals: Rivals = eqx.field(static=True, default="ranks")
    """Which of the problem's features it was fitted on."""

    @staticmethod
    def untrained(
        features: int, width: int, outputs: tuple[int, ...] = (), rivals: Rivals = "ranks"
    ) -> "Network":
        """A network that returns zero, with its ramps spread over the standardised inputs."""
        generator = np.random.default_rng(0)
        rows = features + 1
        inner = generator.normal(size=(width, rows + 1)) / np.sqrt(rows)
        inner[:, 1] += generator.choice([-1.0, 1.0], width)  # The statistic matters most.
        inner[:, -1] = np.linspace(-2, 2, width) * np.linalg.norm(inner[:, :-1], axis=1)
        layers = Layers(inner, np.zeros((*outputs, width)), np.zeros((*outputs, rows + 1)))  # pyright: ignore[reportArgumentType]
        parts = (
            layers,
            np.ones(features),
            np.zeros(rows),
            np.zeros(rows),
            np.zeros(outputs),
            np.zeros(()),
        )
        return Network(*jax.tree.map(lambda leaf: leaf.astype(np.float32), parts), rivals=rivals)

    def __call__(self, features: Features) -> Outputs:
        return self.function()(features)

    def function(self) -> Callable[[Features], Outputs]:
        """With the scalings folded into the weights, once for all the calls in a loop."""
        xp, (inner, outer, direct) = namespace(self.gain), self.layers

        def on_rows(weights: Array, offset: Any = 0) -> Array:
            slopes = weights[..., :-1] * self.gain
            constant = weights[..., -1] + offset - (slopes * self.centre).sum(axis=-1)
            return xp.concatenate([slopes, constant[..., None]], axis=-1)

        layers = Layers(
            on_rows(inner), self.scale * outer, on_rows(self.scale * direct, self.offset)
        )
        return lambda features: layers(rows_of(features, self.knee))

    def inputs(self, features: Features) -> Inputs:
        return (rows_of(features, self.knee) - self.centre[:, None]) * self.gain[:, None]

    def remoteness(self, features: Features) -> PerPath:
        """In deviations from the mean of the states that it was fitted on."""
        return jnp.abs(self.inputs(features))[1:].max(axis=0)


def ramp(z: Array) -> Array:
    """A smooth max(z, 0). Option values, too, are nearly linear far from the strike."""
    return z * (0.5 + 0.5 * namespace(z).tanh(z))


def ramp_and_slope(z: Array) -> tuple[Array, Array]:
    step = 0.5 + 0.5 * namespace(z).tanh(z)
    value = z * step
    return value, step + 2 * value * (1 - step)


def rows_of(features: Array, knee: Array) -> Inputs:
    """The first feature as it is, then all of them on a scale that is logarithmic past the knee.

    At high vol, prices range over orders of magnitude, and both ends matter.
    """
    if len(features) != len(knee):
        raise ValueError(
            f"The network was fitted on {len(knee)} features, but this contract and model give "
            f"{len(features)}. Fit it again on this contract."
        )
    xp = namespace(features, knee)
    squashed = xp.sign(features) * xp.log(1 + abs(features) / knee[:, None])
    return xp.vstack([features[0], squashed])


def _hidden(inner: Array, inputs: Inputs) -> Float[Array, "width samples"]:
    if len(inputs) > _MOST_WRITTEN_OUT or namespace(inputs) is np:
        return inner[:, :-1] @ inputs + inner[:, -1:]
    return _written_out(inner, inputs)


@jax.jit  # So that it is traced once.
def _written_out(inner: Array, inputs: Inputs) -> Float[Array, "width samples"]:
    *slopes, total = jax.lax.split(inner, [1] * inner.shape[1], axis=1)
    for slope, row in zip(slopes, jax.lax.split(inputs, [1] * len(inputs)), strict=True):
        total = jax.lax.add(total, jax.lax.mul(slope, row))
    return total
