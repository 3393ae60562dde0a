"""Code that a user wrote: how to tell it from ours, and how to try it without running it."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxopt_amer.support.numerics import float_type

_STRICT = "jax_check_static_indices"
_SETTING = threading.RLock()


def is_built_in(tree: Any) -> bool:
    """Whether `tree` holds no class or function of a user's."""
    return not any(map(_is_foreign, jax.tree.leaves(tree, _is_foreign)))


def shape_of(name: str, function: Callable[[], Any], hint: str = "") -> Any:
    """The shapes that a user's code returns. JAX would clamp an index that is out of range."""
    with _SETTING:
        before = jax.config.values[_STRICT]
        jax.config.update(_STRICT, True)
        try:
            return jax.eval_shape(lambda: function())
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{name} must be traceable by JAX. Use jax.numpy, such as jnp.maximum and "
                "jnp.where, in place of NumPy, max and if."
            ) from error
        except (IndexError, TypeError, ValueError) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            counting = " Indices count from 0." if isinstance(error, IndexError) else ""
            raise ValueError(f"{name} failed: {cause}.{counting} {hint}".rstrip()) from error
        finally:
            jax.config.update(_STRICT, before)


def require_shape(name: str, function: Callable[[], Any], wanted: Any, hint: str) -> None:
    if (found := shape_of(name, lambda: jnp.asarray(function()), hint).shape) != wanted:
        raise ValueError(f"{name} must return shape {wanted}, but returned {found}. {hint}")


def with_float_leaves(tree: Any) -> Any:
    """`tree` with its real numbers as float arrays, so that they count as parameters.

    A whole number is one too, unless its field is annotated as an int or a bool.
    """

    def converted(path: tuple[Any, ...], leaf: Any) -> Any:
        kind = jnp.result_type(leaf).kind if eqx.is_array_like(leaf) else ""
        is_real = kind == "f" or (kind == "i" and _is_declared_real(tree, path))
        return jnp.asarray(leaf, float_type()) if is_real else leaf

    return jax.tree.map_with_path(converted, tree)


def _is_declared_real(node: Any, path: tuple[Any, ...]) -> bool:
    declared = ""
    for key in path:
        if not isinstance(key, jax.tree_util.GetAttrKey) or not dataclasses.is_dataclass(node):
            break
        declared = {field.name: field.type for field in dataclasses.fields(node)}.get(key.name, "")
        node = getattr(node, key.name)
    return "float" in str(declared).lower()


def _is_foreign(node: Any) -> bool:
    return (callable(node) or isinstance(node, eqx.Module)) and not type(
        node
    ).__module__.startswith("jaxopt_amer.")
