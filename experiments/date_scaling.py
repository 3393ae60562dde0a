"""The time to compile and to run a put's fit and both bounds, as the dates grow tenfold."""

import dataclasses
import functools

import jax
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    dates: tuple[int, ...] = (10, 100, 1000)
    paths: int = 4096
    cold: bool = True
    """Forget all compiled code before each row."""


def measure(config: Config, style: str, dates: int) -> dict[str, object]:
    is_american = style == "American"
    exercise = ja.American(maturity=1) if is_american else ja.Bermudan(maturity=1, dates=dates)
    option = ja.Option(ja.Put(strike=100), exercise)
    model, key = ja.BlackScholes(spot=100, rate=0.07, vol=0.3), jax.random.key(config.seed)
    settings = {"dual": ja.ValueMartingale(), "dates": dates if is_american else None}
    if config.cold:
        jax.clear_caches()
    run = functools.partial(ja.bracket, option, model, key=key, paths=config.paths, **settings)
    compiling: list[float] = []

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            compiling.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    run()
    jax.monitoring.unregister_event_duration_listener(listen)
    seconds = {"compiling, s": round(sum(compiling), 1), "running, s": round(timed(run)[1], 2)}
    return {"option": style, "dates": dates} | seconds


def main(config: Config) -> None:
    measure(config, "Bermudan", 2)  # So that no row pays for imports.
    rows = [measure(config, style, n) for style in ("Bermudan", "American") for n in config.dates]
    write_table(config, "date_scaling", rows)


if __name__ == "__main__":
    main(configure(Config, dates=(4,), paths=1024, cold=False))
