"""Sobol points as 32-bit integers, without the second that importing `scipy.stats` takes."""

import functools
import importlib.util
from pathlib import Path

import numpy as np

_BITS = 32
_MOST_DIMENSIONS = 21_201


@functools.lru_cache(maxsize=16)
def sobol_bits(dimensions: int, points: int, plain: int) -> np.ndarray:
    """The first `plain` coordinates are not scrambled."""
    directions = _directions(min(dimensions, _MOST_DIMENSIONS), (points - 1).bit_length())
    # One fixed scramble breaks up the ties between high dimensions.
    # Past the last dimension they repeat. Each has its own shift, so the draws stay normal.
    mixed = _scrambled(directions).take(np.arange(dimensions), axis=0, mode="wrap")
    # Unscrambled, a coordinate is evenly spaced: best for an integrand that fades at both ends.
    mixed[:plain] = directions[:plain]
    bits = np.zeros((1, dimensions), np.uint32)
    for direction in mixed.T:
        bits = np.vstack([bits, bits[::-1] ^ direction])
    return bits


def _directions(dimensions: int, count: int) -> np.ndarray:
    """The first `count` direction numbers of each dimension, from Joe and Kuo's table in SciPy."""
    try:
        package = Path(importlib.util.find_spec("scipy").origin).parent  # pyright: ignore[reportOptionalMemberAccess, reportArgumentType]
        with np.load(package / "stats" / "_sobol_direction_numbers.npz") as table:
            polynomials, starts = table["poly"][1:dimensions], table["vinit"][1:dimensions]
    except (OSError, KeyError):
        from scipy.stats import qmc

        points = qmc.Sobol(dimensions, bits=_BITS, scramble=False).random_base2(count) * 2.0**_BITS
        after, before = (points[2 ** np.arange(count) - k].astype(np.uint32) for k in (0, 1))
        return (after ^ before).T
    rows = [[1] * count]
    for polynomial, start in zip(polynomials.tolist(), starts.tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        row = start[: min(degree, count)]
        while len(row) < count:
            row.append(row[-degree])
            for lag in range(1, degree + 1):
                row[-1] ^= (polynomial >> (degree - lag) & 1) * (row[-1 - lag] << lag)
        rows.append(row)
    return np.array(rows, np.uint32) << (_BITS - 1 - np.arange(count, dtype=np.uint32))


def _scrambled(directions: np.ndarray) -> np.ndarray:
    """Each dimension's digits times a random triangular matrix, as SciPy draws it for `rng=0`."""
    random, size = np.random.default_rng(0).spawn(1)[0], (len(directions), _BITS)
    random.integers(2, size=size, dtype=np.uint32)  # SciPy's shift, which is not wanted.
    matrices = np.tril(random.integers(2, size=(*size, _BITS), dtype=np.uint32), -1)
    places = _BITS - 1 - np.arange(_BITS, dtype=np.uint32)
    digits = directions[:, None, :] >> places[:, None] & 1
    return (((matrices @ digits + digits) & 1) << places[:, None]).sum(axis=1, dtype=np.uint32)
