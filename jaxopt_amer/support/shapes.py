"""The arrays that pass between layers. Paths lie along the last axis, which keeps kernels long."""

from jaxtyping import Array, Float

Scalar = Float[Array, ""]
PerPath = Float[Array, "*paths"]
Prices = Float[Array, "assets *paths"]
State = Float[Array, "state paths"]
PerDate = Float[Array, "dates paths"]
PerStep = Float[Array, "steps paths"]
StepNormals = Float[Array, "factors paths"]
PathNormals = Float[Array, "steps factors paths"]
