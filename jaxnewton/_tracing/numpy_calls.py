"""Trace a function that is written for NumPy, by NumPy's own dispatch protocols.

The function is given stand-ins for its arrays. NumPy and `scipy.special` pass any call on a
stand-in to it, and it passes the call to JAX. No module is patched.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxnewton._inputs.foreign import plain_array

# `np.array([a, b])` is not dispatched, and gives an array of objects. JAX works those one at a
# time, which is worth compiling only for a few.
_MAX_OBJECTS = 32
_TAKE_SEQUENCES = frozenset(
    "block choose column_stack concatenate dstack hstack multi_dot select stack vstack".split()
)
_METHODS = frozenset(
    "all any argmax argmin clip conj conjugate cumprod cumsum dot flatten max mean min prod ravel "
    "repeat reshape round squeeze std sum swapaxes take transpose var astype".split()
)


class NotInJax(AttributeError):
    """Names a function of NumPy's or SciPy's that JAX lacks."""


def call_with_stand_ins(function: Callable[..., Any], *args: Any) -> Any:
    return _unwrap(function(*map(_wrap, args)))


@jax.tree_util.register_pytree_node_class  # So that it passes through jitted functions of JAX's.
class StandIn(NDArrayOperatorsMixin):
    """An array that can be assigned to. Its value stays in NumPy for as long as it is concrete.

    With a traced mask, `x[mask]` has no fixed shape. It stands for the whole of `x`, marked as
    `selected`, and may only pass through elementwise functions and into `y[mask] = ...`.
    """

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, value: Any, selected: bool = False) -> None:
        self.value, self.selected = value, selected

    def tree_flatten(self) -> tuple[Any, None]:
        value = _unwrap(self)
        return (value.copy() if isinstance(value, np.ndarray) else value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Any:
        return children[0]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        selected = any(isinstance(a, StandIn) and a.selected for a in inputs)
        if method == "__call__" and ufunc.signature is None:
            inputs = tuple(a.value if isinstance(a, StandIn) else a for a in inputs)
        mask = options.pop("where", None) if target is not None else None
        answer = _apply(getattr(ufunc, method), lambda: _ufunc(ufunc, method), inputs, options)
        if mask is not None:
            answer = np.where(mask, answer, target)
        if selected:
            answer.selected = True
        # `y += ...` binds y to what is returned, even if y was a NumPy array.
        if isinstance(target, StandIn) and target.value.ndim:
            target.value, target.selected = answer.value, selected
            return target
        return answer

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.piecewise:
            return _piecewise(*args, **options)
        module = jnp.linalg if "linalg" in function.__module__ else jnp
        module = jnp.fft if "fft" in function.__module__ else module
        return _apply(function, lambda: _find(function.__name__, "numpy", module), args, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        value = _unwrap(self)
        wants_numbers = dtype is not None and np.dtype(dtype).kind != "O"
        if not isinstance(value, jax.Array) or wants_numbers or value.size > _MAX_OBJECTS:
            return np.array(value, dtype)
        objects = np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            objects[index] = StandIn(value[index])
        return objects

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(_unwrap(self))

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype", "T", "real", "imag"):
            return _wrap(getattr(_unwrap(self), name))
        if name == "copy":
            return lambda: StandIn(self.value, self.selected)
        if name in _METHODS:
            own = lambda array, *args, **options: getattr(array, name)(*args, **options)
            in_jax = lambda array, *args, **options: own(jnp.asarray(array), *args, **options)
            return lambda *args, **options: _apply(own, lambda: in_jax, (self, *args), options)
        if isinstance(getattr(np, name, None), np.ufunc):  # As NumPy asks of an object.
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"A traced array has no attribute {name!r}.")

    def __getitem__(self, index: Any) -> "StandIn":
        value, index = _unwrap((self, index))
        if _is_traced_mask(index, value):
            return StandIn(value, selected=True)
        return StandIn((jnp.asarray(value) if _is_traced(index) else value)[index])

    def __setitem__(self, index: Any, new: Any) -> None:
        value, index = _unwrap((self, index))
        if _is_traced_mask(index, value):
            self.value = jnp.where(index, new.value if isinstance(new, StandIn) else new, value)
        elif _is_traced((value, index, new := _unwrap(new))):
            self.value = jnp.asarray(value).at[index].set(jnp.asarray(new))
        else:
            self.value = np.array(value)
            self.value[index] = new

    def __len__(self) -> int:
        return len(_unwrap(self))

    def __iter__(self) -> Iterator["StandIn"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __index__(self) -> int:
        return int(self.value.__index__())


def _apply(
    in_numpy: Callable[..., Any], find: Callable[[], Any], args: Any, options: dict[str, Any]
) -> Any:
    args, named = _unwrap((args, tuple(options.values())))
    options = dict(zip(options, named, strict=True))
    if not _is_traced((args, named)):
        return _wrap(in_numpy(*args, **options))
    function = find()
    # JAX remembers the precision that it first gave an array, and here that is not the user's.
    args = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, args)
    if getattr(in_numpy, "__name__", "") not in _TAKE_SEQUENCES:
        is_data = lambda a: isinstance(a, list | tuple) and not all(type(b) is int for b in a)
        args = [jnp.asarray(a) if is_data(a) or type(a) is list else a for a in args]
    return _wrap(function(*args, **options))


def _ufunc(ufunc: Any, method: str) -> Any:
    name = ufunc.__name__
    if name in _OWN_UFUNCS:
        found = _OWN_UFUNCS[name]
    elif getattr(np, name, None) is ufunc:
        found = _find(name, "numpy", jnp)
    else:
        found = _find(name, "scipy.special", _special(), jnp)
    return found if method == "__call__" else getattr(found, method)


def _find(name: str, package: str, *modules: Any) -> Any:
    for module in modules:
        if hasattr(module, name):
            return getattr(module, name)
    raise NotInJax(f"JAX has no {package}.{name}")


def _special() -> Any:
    return importlib.import_module("jax.scipy.special")


def _power(base: Any, exponent: Any) -> Any:
    """A whole exponent becomes products, which are quicker and have every derivative at zero."""
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**10
    return jnp.power(1.0 * base, int(exponent)) if is_whole else jnp.power(base, exponent)


def _voigt_profile(x: Any, sigma: Any, gamma: Any) -> Any:
    faddeeva = _special().wofz((x + 1j * gamma) / (sigma * 2**0.5))
    return faddeeva.real / (sigma * (2 * np.pi) ** 0.5)


_OWN_UFUNCS: dict[str, Any] = {
    "power": _power,
    "psi": lambda x: _special().digamma(x),
    "exp10": lambda x: 10.0**x,
    "voigt_profile": _voigt_profile,
}


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **options: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x, *args, **options) if callable(piece) else piece for piece in funclist]
    answer = pieces[-1] if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces, strict=False):
        answer = np.where(condition, piece, answer)
    return answer


def _wrap(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_wrap, value))
    if type(value) is dict:
        return {key: _wrap(part) for key, part in value.items()}
    return StandIn(value) if isinstance(value, jax.Array | np.ndarray | np.generic) else value


def _unwrap(value: Any) -> Any:
    if isinstance(value, StandIn):
        if value.selected:
            raise TypeError("The length of x[mask] depends on values that are traced.")
        return value.value
    if type(value) in (tuple, list):
        return type(value)(map(_unwrap, value))
    if type(value) is dict:
        return {key: _unwrap(part) for key, part in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == object:
        if value.size > _MAX_OBJECTS:
            raise TypeError("np.array, np.asarray or a method of a NumPy array got a parameter.")
        return jnp.asarray(_unwrap(value.tolist()))
    return plain_array(value)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def _is_traced_mask(index: Any, value: Any) -> bool:
    return isinstance(index, jax.Array) and index.dtype == bool and index.shape == value.shape
