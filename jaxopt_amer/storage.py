"""Saves and loads fitted policies, martingales and boundaries.

A file is JSON: a tree of named kinds, with arrays as base64. Loading builds only the kinds listed
here or passed by the caller, and runs nothing from the file.
"""

import base64
import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxopt_amer.continuation.network import Layers, Network
from jaxopt_amer.continuation.policy import AnchoredPolicy, ValuePolicy
from jaxopt_amer.dual.chaos.martingale import ChaosMartingale
from jaxopt_amer.dual.local.basis import Basis
from jaxopt_amer.dual.local.martingale import LocalChaosMartingale
from jaxopt_amer.dual.local.network import Perceptron
from jaxopt_amer.dual.value_martingale import NestedMartingale
from jaxopt_amer.montecarlo.domain import Domain, OpenDomain
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.history import History
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy
from jaxopt_amer.primal.boundaries import families
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.neural import NeuralBoundary
from jaxopt_amer.primal.boundaries.policy import BoundaryPolicy
from jaxopt_amer.primal.longstaff_schwartz import RegressionPolicy
from jaxopt_amer.primal.polynomial import Polynomial
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.files import written_whole
from jaxopt_amer.support.tracing import is_traced

FORMAT = "jaxopt-amer"
VERSION = 3
MOST_BYTES = 2**30

# These names, each kind's fields, and the features that a fit sees are the file format. A change
# to any of them needs a new VERSION and a migration; tests/data/saved holds the evidence.
# Version 2 adds "anchored-policy" and "open-domain", the fields of _ADDED, and for
# several rights the axes of the contract's states to a network's or a polynomial's outputs.
# Version 3 has one axis of modes in place of those two, a value policy's `features`, a
# network's `rivals`, and the three kinds of the local chaos.
_KINDS: dict[str, type] = {
    "value-policy": ValuePolicy,
    "anchored-policy": AnchoredPolicy,
    "regression-policy": RegressionPolicy,
    "boundary-policy": BoundaryPolicy,
    "value-martingale": NestedMartingale,
    "chaos-martingale": ChaosMartingale,
    "local-chaos-martingale": LocalChaosMartingale,
    "local-basis": Basis,
    "perceptron": Perceptron,
    "constant-boundary": families.ConstantBoundary,
    "linear-boundary": families.LinearBoundary,
    "exponential-boundary": families.ExponentialBoundary,
    "shifted-exponential-boundary": families.ShiftedExponentialBoundary,
    "polynomial-boundary": families.PolynomialBoundary,
    "carr-boundary": families.CarrBoundary,
    "piecewise-boundary": families.PiecewiseBoundary,
    "neural-boundary": NeuralBoundary,
    "network": Network,
    "layers": Layers,
    "polynomial": Polynomial,
    "domain": Domain,
    "open-domain": OpenDomain,
    "estimate": Estimate,
    "history": History,
}
_ADDED: dict[type, dict[str, Any]] = {
    ValuePolicy: {"features": None},
    Network: {"rivals": "ranks"},
    RegressionPolicy: {"signed": False},
    ChaosMartingale: {"signed": False},
    BoundaryPolicy: {"history": None},
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_ARRAY_TYPES = ("bool", "int32", "int64", "uint32", "float32", "float64")

Path = str | os.PathLike[str]


def save(path: Path, fitted: Policy | Martingale | Boundary) -> None:
    """Writes a policy, a martingale or a boundary. A failure leaves any older file as it was.

    Of your own classes and functions, such as a `basis`, only the names and the data are kept.

    Args:
        path: the JSON file to write.
        fitted: the policy, martingale or boundary.

    Examples:
        >>> ja.save("rule.json", ja.ConstantBoundary(level=80))
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"path must come first, but got a {type(path).__name__}: save(path, fitted)."
        )
    if not isinstance(fitted, Policy | Martingale | Boundary):
        raise ValueError(
            f"fitted must be a policy, a martingale or a boundary, but got a "
            f"{type(fitted).__name__}. Save what a fit returns, or a bracket's policy."
        )
    if is_traced(fitted):
        raise ValueError("fitted is being traced. Call save outside jit, vmap and grad.")
    content = _encode(fitted)
    record = {"format": FORMAT, "version": VERSION, "sha256": _digest(content), "content": content}
    with written_whole(path) as file:
        json.dump(record, file, indent=1)
        file.write("\n")


def load(path: Path, *, using: Iterable[Callable[..., Any]] = ()) -> Any:
    """Reads what `save` wrote, in this release or an earlier one. It runs no code from the file.

    Args:
        path: the file.
        using: any of your own classes and functions that the file names.

    Returns:
        The policy, martingale or boundary.

    Examples:
        >>> ja.save("rule.json", ja.ConstantBoundary(level=80))
        >>> print(ja.load("rule.json").level)
        80.0
    """
    record = _read(path)
    own: dict[str, Any] = {}
    for item in using:
        if own.get(name := _own_name(item), item) is not item:
            warn(f"using lists two things named {name}, and only the last is used. Rename one.")
        own[name] = item
    try:
        fitted = _decode(record["content"], own)
        return _with_one_axis_of_modes(fitted) if record["version"] == 2 else fitted
    except _Unlisted as missing:
        raise ValueError(
            f"{path} refers to your own {missing}, whose code is not in the file. "
            f"Pass it: load(path, using=[{missing}])."
        ) from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} does not hold what save writes: {error!r}.") from None


class _Unlisted(Exception):
    """The file names a class or a function that the caller did not pass."""


def _with_one_axis_of_modes(fitted: Any) -> Any:
    def by_mode(node: Any) -> list[Any]:
        return [node.offset, *node.layers[1:]] if isinstance(node, Network) else [node.coefficients]

    def merged(node: Any) -> Any:
        if not isinstance(node, Network | Polynomial):
            return node
        if by_mode(node)[-1].ndim < 4:
            return node
        return eqx.tree_at(
            by_mode, node, [x.reshape(len(x), -1, *x.shape[3:]) for x in by_mode(node)]
        )

    return jax.tree.map(merged, fitted, is_leaf=lambda node: isinstance(node, Network | Polynomial))


def _read(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MOST_BYTES // 2**20:,} MB.")
        data = file.read()
    try:
        record = json.loads(data)
    except (ValueError, RecursionError):
        if not data or FORMAT.encode() in data[:100]:
            raise ValueError(f"{path} is truncated or damaged. Restore it, or fit again.") from None
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} was not written by jaxopt_amer.save.")
    if record.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {record.get('version')!r}, and this release reads up to "
            f"version {VERSION}. Upgrade jaxopt-amer to open a newer file."
        )
    if record.get("sha256") != _digest(record.get("content")):
        raise ValueError(
            f"{path} is damaged: its checksum does not match. Restore it, or fit again."
        )
    return record


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _own_name(item: Any) -> str:
    return getattr(item, "__name__", type(item).__name__)


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def _encode(node: Any) -> Any:
    if eqx.is_array(node) and node.dtype.name in _ARRAY_TYPES:
        data = np.asarray(node).astype(node.dtype.newbyteorder("<")).tobytes()
        return {
            "array": node.dtype.name,
            "shape": node.shape,
            "data": base64.b64encode(data).decode(),
        }
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if type(node) in _NAMES or isinstance(node, eqx.Module):
        kind = type(node)
        label = {"kind": _NAMES[kind]} if kind in _NAMES else {"own": kind.__name__}
        return label | {
            "fields": {name: _encode(getattr(node, name)) for name in _field_names(kind)}
        }
    if type(node) in (tuple, list):
        return {type(node).__name__: [_encode(item) for item in node]}
    if type(node) is dict and all(isinstance(name, str) for name in node):
        return {"dict": {name: _encode(item) for name, item in node.items()}}
    if isinstance(node, jax.tree_util.Partial) and not (node.args or node.keywords):
        return {"function": _own_name(node.func), "as_tree": True}
    if callable(node) and hasattr(node, "__name__"):
        return {"function": _own_name(node), "as_tree": False}
    raise ValueError(
        f"A {type(node).__name__} cannot be saved. Fields may hold arrays, numbers, strings, "
        "modules, named functions, and tuples, lists and dicts of those."
    )


def _decode(node: Any, own: Mapping[str, Any]) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        dtype = np.dtype(_ARRAY_TYPES[_ARRAY_TYPES.index(node["array"])])
        stored = np.frombuffer(base64.b64decode(node["data"]), dtype.newbyteorder("<"))
        return jax.device_put(stored.astype(dtype).reshape(node["shape"]))
    if "tuple" in node or "list" in node:
        items = [_decode(item, own) for item in node["tuple" if "tuple" in node else "list"]]
        return tuple(items) if "tuple" in node else items
    if "dict" in node:
        return {name: _decode(item, own) for name, item in node["dict"].items()}
    if "kind" in node:
        return _build(_KINDS[node["kind"]], _decode({"dict": node["fields"]}, own))
    name = node["own"] if "own" in node else node["function"]
    if name not in own:
        raise _Unlisted(name)
    if "own" in node:
        return _build(own[name], _decode({"dict": node["fields"]}, own))
    return jax.tree_util.Partial(own[name]) if node["as_tree"] else own[name]


def _build(kind: type, fields: dict[str, Any]) -> Any:
    for base in kind.__mro__:
        fields = _ADDED.get(base, {}) | fields
    if set(fields) != set(_field_names(kind)):
        raise ValueError(f"{kind.__name__} has fields {_field_names(kind)}, not {list(fields)}")
    if not dataclasses.is_dataclass(kind):
        return kind(**fields)
    # As when JAX rebuilds a pytree, the constructor is not run: it may take other arguments.
    built = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(built, name, value)
    return built
