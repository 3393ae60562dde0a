"""`affine_invariant` with default settings on curved valleys, and its Hessian on a quadratic."""

import dataclasses

import _harness
import _valleys
import jax
import matplotlib.pyplot as plt
import numpy as np


@dataclasses.dataclass(frozen=True)
class Config(_harness.BaseConfig):
    sets: int = 24
    """Of start points."""
    steps: int = 5000
    valleys: tuple[str, ...] = tuple(_valleys.VALLEYS)
    sizes: tuple[int, ...] = (2, 5)


def answers(config: Config, valley: str, noise: float, **settings: bool) -> np.ndarray:
    (loss, first), key = _valleys.VALLEYS[valley], jax.random.key(config.seed)
    starts = _valleys.start_sets(first, config.sets, config.seed)
    return np.asarray(
        _valleys.descents(loss, starts, np.asarray(noise), key, config.steps, **settings)[1]
    )


def draw(config: Config) -> None:
    loss, first = _valleys.VALLEYS["Rosenbrock"]
    figure, (plane, fall) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    grid = np.meshgrid(np.linspace(-1.6, 1.5, 200), np.linspace(-0.6, 1.9, 200))
    plane.contour(*grid, loss(grid), [1, 5, 25, 100, 400], colors="silver", linewidths=0.7)
    for name, safeguard in [("default", True), ("as published", False)]:
        found = answers(config, "Rosenbrock", 1.0, safeguard=safeguard)
        plane.plot(*found[0].T, label=name)
        fall.loglog(np.arange(config.steps) + 1, np.median(loss(found.T), axis=1), label=name)
    plane.plot(*first, "ks", 1, 1, "k*")
    plane.set(xlim=(-1.6, 1.5), ylim=(-0.6, 1.9), title="The answer, from ■ to the minimum ★")
    fall.set(xlabel="step", title="Median value, with unit noise")
    fall.legend()
    figure.savefig(config.output / "optimizer_idea.png", dpi=85)
    plt.close(figure)


def main(config: Config) -> None:
    rows = []
    for name in config.valleys:
        loss = jax.vmap(_valleys.VALLEYS[name][0])
        exact, noisy = (np.asarray(loss(answers(config, name, x)[:, -1])) for x in (0.0, 1.0))
        found = {"no noise, worst": exact.max(), "unit noise, median": np.median(noisy)}
        found["unit noise, worst"] = noisy.max()
        rows.append({"valley": name} | {column: f"{x:.0e}" for column, x in found.items()})
    _harness.write_table(config, "optimizer_valleys", rows)
    errors = {
        p: _valleys.hessian_errors(p, config.sets, config.seed, config.steps) for p in config.sizes
    }
    rows = [
        {"parameters": p, "median error": f"{np.median(x):.1%}", "worst": f"{x.max():.1%}"}
        for p, x in errors.items()
    ]
    _harness.write_table(config, "optimizer_hessian", rows)
    draw(config)


if __name__ == "__main__":
    main(_harness.configure(Config, sets=2, steps=50, valleys=("Rosenbrock",), sizes=(2,)))
