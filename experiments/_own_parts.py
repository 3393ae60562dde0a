"""Policies, payoffs and models as a user would write them, for the checks of derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, poisson

import jaxopt_amer as ja


class Waits(ja.Policy):
    def exercises(self, problem: Any, date: Any, state: Any) -> Any:
        return jnp.zeros(state.shape[-1], bool)


class Below(ja.Policy):
    level: Any

    def exercises(self, problem: Any, date: Any, state: Any) -> Any:
        return problem.prices(state)[0] < self.level


class Jumping(ja.Model):
    """Merton's model at rate 0.05 and vol 0.15. A normal counts log jumps of N(-0.2, 0.2²)."""

    spot: Any
    intensity: Any

    @property
    def factors(self) -> int:
        return 3

    def start(self) -> Any:
        return jnp.reshape(self.spot, 1)

    def discount(self, time: Any) -> Any:
        return jnp.exp(-0.05 * time)

    def step(self, state: Any, normals: Any, start: Any, end: Any) -> Any:
        length, counts = end - start, jnp.arange(10.0)
        chances = jax.scipy.stats.poisson.pmf(counts, self.intensity * length)
        jumps = (jax.scipy.stats.norm.cdf(normals[1]) > jnp.cumsum(chances)[:, None]).sum(axis=0)
        drift = 0.05 - 0.15**2 / 2 - self.intensity * np.expm1(-0.18)
        smooth = drift * length + 0.15 * jnp.sqrt(length) * normals[0]
        return state * jnp.exp(smooth - 0.2 * jumps + 0.2 * jnp.sqrt(jumps) * normals[2])

    def european_put(self) -> float:
        """Struck at 100, for a year."""
        jumps = np.arange(40)
        mean = np.log(self.spot / 100) + 0.05 - 0.15**2 / 2 - self.intensity * np.expm1(-0.18)
        mean, spread = mean - 0.2 * jumps, np.sqrt(0.15**2 + 0.04 * jumps)
        forward = np.exp(mean + spread**2 / 2)
        puts = norm.cdf(-mean / spread) - forward * norm.cdf(-mean / spread - spread)
        return float(100 * np.exp(-0.05) * poisson.pmf(jumps, self.intensity) @ puts)
