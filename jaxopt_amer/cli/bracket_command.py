"""`jaxopt-amer bracket`."""

import json
import sys
from typing import Any

import jax
import numpy as np

from jaxopt_amer.bracketing import Bracket, bracket
from jaxopt_amer.cli.arguments import BracketArguments
from jaxopt_amer.cli.contract_file import read_contract
from jaxopt_amer.inputs import count
from jaxopt_amer.montecarlo.estimate import normal_quantile
from jaxopt_amer.primal.longstaff_schwartz import LongstaffSchwartz

_MOST_DATES_SHOWN = 13
_BAR_WIDTH = 30


def run_bracket(arguments: BracketArguments) -> int:
    normal_quantile(arguments.confidence)  # A bad confidence must not wait for the simulation.
    seed = count("--seed", arguments.seed, least=0, most=2**63 - 1)
    option, model, dates = read_contract(arguments.file)
    result = bracket(
        option,
        model,
        key=jax.random.key(seed),
        primal=_primal(arguments),
        tolerance=arguments.tolerance,
        dates=dates,
        max_paths=arguments.max_paths,
        progress=sys.stderr.isatty(),
    )
    if arguments.json:
        print(json.dumps(_record(result, arguments), indent=2))
    else:
        print(result.summary(arguments.confidence), _exercise_chart(result), sep="\n\n")
    return 0


def _primal(arguments: BracketArguments) -> Any:
    degree = arguments.primal_degree
    if arguments.primal == "longstaff-schwartz":
        return LongstaffSchwartz() if degree is None else LongstaffSchwartz(degree=degree)
    if degree is not None:
        raise ValueError("--primal-degree needs --primal longstaff-schwartz.")
    return None


def _record(result: Bracket, arguments: BracketArguments) -> dict[str, Any]:
    return {
        "lower": float(result.lower.value),
        "lower_stderr": float(result.lower.stderr),
        "upper": float(result.upper.value),
        "upper_stderr": float(result.upper.stderr),
        "interval": [float(end) for end in result.interval(arguments.confidence)],
        "confidence": arguments.confidence,
        "caveats": list(result.caveats),
        "paths": result.paths,
        "seed": arguments.seed,
        "times": np.asarray(result.times).tolist(),
        "exercise_probability": np.asarray(result.exercise_probability).tolist(),
    }


def _exercise_chart(result: Bracket) -> str:
    """The chance of exercise by date. Many dates are grouped, with maturity on its own."""
    times, chances = np.asarray(result.times), np.asarray(result.exercise_probability)
    early = np.arange(len(times) - 1)
    groups = np.array_split(early, min(len(early), _MOST_DATES_SHOWN - 1)) if len(early) else []
    rows = [
        (
            " to ".join(f"{times[i]:.3g}" for i in sorted({group[0], group[-1]})),
            chances[group].sum(),
        )
        for group in [*groups, np.array([len(times) - 1])]
    ]
    rows.append(("never", max(0.0, 1 - chances.sum())))
    width = max(len(label) for label, _ in rows)
    lines = [
        f"  {label:>{width}}  {chance:6.1%}  {'#' * round(_BAR_WIDTH * chance)}".rstrip()
        for label, chance in rows
    ]
    return "\n".join(["Chance of exercise, by time in years", *lines])
