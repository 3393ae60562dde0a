"""The two research methods, put together again from public pieces and optax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

import jaxopt_amer as ja


@eqx.filter_jit
def assembled_gradient(boundary: Any, option: Any, model: Any, key: Array, **sizes: int) -> Any:
    """The splash gradient, and its standard error. `sizes` has paths, splashes and steps."""
    problem, steps = (boundary, option, model), sizes["steps"]
    stopping, splashing = jax.random.split(key)
    stops = ja.stopped_paths(*problem, key=stopping, paths=sizes["paths"], steps=steps)
    where = {"prices": stops.prices, "time": stops.time, "steps": steps}
    slopes = ja.normal_derivative(*problem, key=splashing, splashes=sizes["splashes"], **where)

    def one_path(prices: Array, time: Array, slope: Array) -> Any:
        moves, normal = jax.grad(lambda b, x: b.h(x, time, option, model), (0, 1))(boundary, prices)
        paid = jax.grad(lambda x: model.discount(time) * option.payoff(x))(prices)
        size = jnp.linalg.norm(normal)
        return jax.tree.map(lambda move: (slope - paid @ normal / size) * move / size, moves)

    terms = jax.vmap(one_path)(stops.prices, stops.time, slopes.value)
    terms = jax.tree.map(lambda x: jnp.where(stops.touched, x, 0), terms)
    return ja.Estimate(
        jax.tree.map(jnp.mean, terms), jax.tree.map(lambda x: x.std() / len(x) ** 0.5, terms)
    )


@eqx.filter_jit
def own_chaos_fit(option: Any, model: Any, key: Array, degree: int, steps: int = 500) -> Any:
    """Adam on the log-sum-exp, with new paths at each step."""
    first = ja.simulate(option, model, key=key, paths=2048)
    unit, (_, dates, factors) = first.payoffs.max(axis=1).std(), first.normals.shape
    start = jnp.zeros(ja.chaos_size(degree=degree, steps=dates, factors=factors))
    optimizer = optax.adam(optax.linear_schedule(0.2 / len(start) ** 0.5, 0, steps))

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        point, state = carry
        sample = ja.simulate(option, model, key=key, paths=2048)
        arrays = (sample.normals, sample.payoffs / unit)
        slope = jax.grad(ja.chaos_objective)(
            point, *arrays, degree=degree, sharpness=50.0, over="paying"
        )
        update, state = optimizer.update(slope, state)
        return (point + update, state), None

    keys = jax.random.split(key, steps)
    point = jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]
    return ja.ChaosMartingale(unit * point, degree=degree)
