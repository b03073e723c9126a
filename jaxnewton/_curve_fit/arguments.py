"""Check the arguments of `curve_fit`, and find which axes of each are the batch's."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnewton._curve_fit.model import is_array, parameter_names, trace_model
from jaxnewton._inputs import checks
from jaxnewton._inputs.tables import is_table
from jaxnewton._problem.black_box import just_inside
from jaxnewton._run.prepare import default_tol

# The model is tried on the whole of xdata first only if that is no larger than this.
_SMALL_X = 2**20
DEFAULT_MAXITER = 1000
_METHODS = (None, "lm", "trf", "dogbox")
_SCHEMES = ("2-point", "3-point", "cs", "fd")
# Those of SciPy's `leastsq` and `least_squares`. docs/migration.md says which have a meaning here.
_SCIPYS_OPTIONS = frozenset(
    "callback col_deriv diag diff_step epsfcn factor ftol gtol jac_sparsity tr_options tr_solver "
    "verbose workers x_scale xtol".split()
)


class NeedsJax(Exception):
    """The fit cannot be done in NumPy arrays: JAX is transforming the call, or has the data."""


class Data(NamedTuple):
    """Each field has the axes of one fit, after any that broadcast against the batch."""

    x: Any
    y: Any
    sigma: Any
    sigma_x: Any
    # The lower and the upper sides of the constraints, as two rows.
    sides: Any
    start: Any
    lower: Any
    upper: Any


class Call(NamedTuple):
    data: Data
    # For each field of the data, how many of its leading axes are the batch's.
    leading: Data
    batch: tuple[int, ...]
    is_covariance: bool


class Settings(NamedTuple):
    f: Callable[..., Any]
    jac: Any
    # xdata, if it is not an array.
    opaque_x: Any
    is_covariance: bool
    # "poisson" too, which has no scale.
    loss: Any
    loss_scale: Any
    maxiter: Any
    absolute_sigma: bool
    tol: Any
    # The relative noise of a black box, if the user has stated it.
    noise: float
    # The positions of the parameters that a batch has in common.
    shared: tuple[int, ...]
    # `Imposed`, or `None`.
    constraints: Any


def check_options(method: Any, jac: Any, nan_policy: Any, others: dict[str, Any]) -> None:
    for name in others:
        if name == "args":
            raise ValueError("curve_fit takes no 'args'. Bind them to f with functools.partial.")
        if name not in _SCIPYS_OPTIONS:
            raise TypeError(
                f"curve_fit does not take {name!r}, and nor does SciPy's. Leave it out."
            )
    if others.get("callback") is not None:
        warnings.warn("curve_fit never calls `callback`. least_squares does.", stacklevel=3)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in _SCHEMES)):
        raise ValueError(f"jac must be None, a function or one of {_SCHEMES}, not {jac!r}.")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function. Use 'omit'.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(
            f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}."
        )


def tolerance(others: dict[str, Any], dtype: np.dtype) -> Any:
    """A looser one than ours would save next to nothing."""
    given = [checks.real(k, others[k]) for k in ("ftol", "xtol", "gtol") if others.get(k)]
    return dtype.type(min([default_tol(float(np.finfo(dtype).eps)), *given]))


def stated_noise(others: dict[str, Any]) -> float:
    """SciPy's relative step is the root of `epsfcn`, or `diff_step`."""
    step = others.get("diff_step")
    return max(others.get("epsfcn") or 0.0, 0.0 if step is None else float(np.max(step)) ** 2)


def by_rows(jac: Any, others: dict[str, Any]) -> Any:
    if callable(jac) and others.get("col_deriv"):
        return lambda x, *p: np.stack(list(jac(x, *p)), axis=-1)
    return jac


def most_steps(maxfev: Any, max_nfev: Any) -> np.int32:
    """As in SciPy, 0 asks for the default."""
    name, limit = ("maxfev", maxfev) if max_nfev is None else ("max_nfev", max_nfev)
    return np.int32(
        DEFAULT_MAXITER if limit is None else checks.count(name, limit) or DEFAULT_MAXITER
    )


def read_call(
    f: Callable[..., Any], x: Any, y: Any, p0: Any, sigma: Any, bounds: Any, dtype: np.dtype
) -> Call:
    """Large arrays are neither read nor converted here, so that they may be mapped from a file."""
    y = as_numbers("ydata", y)
    if not y.size:
        raise ValueError("`ydata` must not be empty. Pass at least one point.")
    start, lower, upper = _start_and_bounds(f, p0, bounds, y.shape[:-1], dtype)
    if isinstance(x, list | tuple | range | np.ndarray):
        x = as_numbers("xdata", x)
    elif is_table(x) and not hasattr(x, "columns"):
        x = as_numbers("xdata", x) if _takes_array(f, x, first_start(start, lower, upper)) else x
    x_axes, batch = 0, ()
    if y.ndim > 1:
        x_axes, batch = _find_batch(f, x, y.shape, first_start(start, lower, upper))
    sigma_axes, is_covariance = 0, False
    if sigma is not None:
        sigma = as_numbers("sigma", sigma)
        sigma, sigma_axes, is_covariance = _read_sigma(sigma, y.shape, len(batch))
    data = Data(x, y, sigma, None, None, start, lower, upper)
    per_parameter = (0 if a is None else a.ndim - 1 for a in (start, lower, upper))
    leading = Data(x_axes, len(batch), sigma_axes, 0, 0, *per_parameter)
    for name, array, axes in zip(("p0", "bounds", "bounds"), data[-3:], leading[-3:], strict=True):
        if axes and not broadcasts(array.shape[:axes], batch):
            raise ValueError(
                f"{name} has shape {array.shape}, whose leading axes do not broadcast to the batch "
                f"of ydata, {batch}. Its last axis is the parameters."
            )
    return Call(data, leading, batch, is_covariance)


def is_unbounded(bounds: Any) -> bool:
    """Whether these are SciPy's default."""
    is_pair = type(bounds) is tuple and len(bounds) == 2
    return is_pair and type(bounds[0]) is type(bounds[1]) is float and bounds == (-np.inf, np.inf)


def as_float(array: Any, dtype: np.dtype) -> Any:
    """What was masked is NaN."""
    dtype = np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(dtype), np.nan)
    return array.astype(dtype) if isinstance(array, jax.Array) else np.asarray(array, dtype)


def has_any(kind: Any, values: Iterable[Any]) -> bool:
    """Twice as fast as with a generator, which a loop of small fits notices."""
    return any(map(isinstance, values, itertools.repeat(kind)))


def is_traced(tree: Any) -> bool:
    return has_any(jax.core.Tracer, jax.tree.leaves(tree))


def as_numbers(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    array: Any
    try:
        if isinstance(value, np.ma.MaskedArray):
            array = value
        elif not isinstance(value, list | tuple):
            array = np.asarray(value)
        elif is_traced(value):
            return jnp.asarray(value)
        else:
            array = (np.ma.array if any(map(np.ma.isMaskedArray, value)) else np.asarray)(value)
        if array.dtype.kind == "O":
            array = (
                value.to_numpy(float, na_value=np.nan) if is_table(value) else array.astype(float)
            )
        if array.dtype.kind in "biufc":
            return array
        if array.dtype.kind in "mMSU":  # As in SciPy, a time counts its own units.
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must be numbers in a rectangular array or list, but is a {type(value).__name__} "
        "of something else. Convert it to floats."
    )


def _takes_array(f: Callable[..., Any], series: Any, start: Any) -> bool:
    """SciPy passes a series on as it is, so f may use its attributes, as in `x.dt.days`."""
    if np.asarray(series).dtype.kind in "mMSU":
        return False
    try:
        with np.errstate(all="ignore"):
            f(np.array(series, float), *start)
    except AttributeError:
        return False
    except Exception:  # Any other error is raised by the fit, if it is one.
        pass
    return True


def _start_and_bounds(
    f: Callable[..., Any], p0: Any, bounds: Any, batch: tuple[int, ...], dtype: np.dtype
) -> tuple[Any, Any, Any]:
    if p0 is None:
        n = len(parameter_names(f))
    else:
        p0 = _by_parameter("p0", p0, lambda: len(parameter_names(f)), batch, dtype)
        p0 = p0 if batch and p0.ndim else p0.ravel()
        n = p0.shape[-1]
    if not n:
        raise ValueError("Unable to determine the number of parameters of f. Pass a start as p0.")
    lower, upper = _read_bounds(bounds, n, batch, dtype)
    if lower is None:
        return np.ones(n, dtype) if p0 is None else p0, None, None
    if p0 is None:
        return _inside(lower, upper), lower, upper
    # A member of a batch whose own start lies outside is clipped, and does not end the others.
    is_shared = p0.ndim == lower.ndim == upper.ndim == 1 and not is_traced([p0, lower, upper])
    if is_shared and ((p0 < lower) | (p0 > upper)).any():
        raise ValueError(
            f"Initial guess is outside of provided bounds: p0 is {p0}, and the bounds are {lower} "
            f"to {upper}."
        )
    return p0, lower, upper


def _by_parameter(
    name: str, value: Any, count: Callable[[], int], batch: Any, dtype: np.dtype
) -> Any:
    """The parameters along the last axis. A list may instead have an array for each parameter."""
    if isinstance(value, list | tuple) and not all(isinstance(a, float | int) for a in value):
        parts = [as_float(as_numbers(name, part), dtype) for part in value]
        shapes = {part.shape for part in parts}
        if len(shapes) > 1 or _is_by_parameter(name, value, parts[0].shape, count(), batch):
            xp: Any = jnp if is_traced(parts) else np
            try:
                value = xp.stack(xp.broadcast_arrays(*parts), axis=-1)
            except ValueError:
                raise ValueError(f"The entries of {name} do not broadcast: {shapes}.") from None
    elif isinstance(value, list | tuple):
        return np.array(value, dtype)
    array = as_numbers(name, value)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Give f the real and imaginary parts as parameters.")
    return as_float(array if is_traced(array) else np.asanyarray(array), dtype)


def _is_by_parameter(name: str, parts: Any, shape: tuple[int, ...], n: int, batch: Any) -> bool:
    """Whether a sequence of arrays of one shape has one for each parameter, or for each member."""
    if not shape or len(parts) != (n or len(parts)) or shape[-1] != len(parts):
        return bool(shape) and len(parts) == n
    is_matrix = type(parts) is list and all(type(part) is list for part in parts)
    by_parameter = broadcasts(shape, batch)
    by_member = broadcasts((len(parts), *shape[:-1]), batch)
    if by_parameter and by_member and not is_matrix and len(parts) > 1:
        raise ValueError(
            f"{name} has {len(parts)} arrays of shape {shape}, which could be one for each "
            "parameter or one for each curve. Pass one array whose last axis is the parameters: "
            "np.stack(arrays, axis=-1) for the first reading, np.stack(arrays) for the second."
        )
    return by_parameter and not by_member


def _read_bounds(bounds: Any, n: int, batch: Any, dtype: np.dtype) -> tuple[Any, Any]:
    if isinstance(bounds, list | tuple | np.ndarray | jax.Array) and len(bounds) == 2:
        sides = bounds
    elif hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    elif bounds is None or (hasattr(bounds, "lower") and hasattr(bounds, "upper")):
        given = (None, None) if bounds is None else (bounds.lower, bounds.upper)
        sides = [end if a is None else a for a, end in zip(given, (-np.inf, np.inf), strict=True)]
    else:
        raise ValueError(f"bounds must be a pair (lower, upper) or a Bounds, not {bounds!r}.")
    lower, upper = sides
    if is_unbounded((lower, upper)):
        return None, None

    def side(value: Any) -> Any:
        array = _by_parameter("bounds", value, lambda: n, batch, dtype)
        if array.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"A side of bounds has shape {array.shape}, but there are {n} parameters. Give one "
                "number, or one for each."
            )
        return array if array.shape[-1:] == (n,) else array + np.zeros(n, dtype)

    lower, upper = side(lower), side(upper)
    if lower.ndim == upper.ndim == 1 and not is_traced([lower, upper]):
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ValueError(
                f"bounds are {lower} to {upper}. No lower one may be above its upper one, or NaN."
            )
        if np.isinf(lower).all() and np.isinf(upper).all():
            return None, None
    return lower, upper


def _inside(lower: Any, upper: Any) -> Any:
    """SciPy's start: the middle of two bounds, one away from a single bound, and otherwise 1."""
    xp: Any = jnp if is_traced([lower, upper]) else np
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    one_sided = xp.where(has_upper, high - 1, low + 1)
    return xp.where(has_lower & has_upper, low / 2 + high / 2, one_sided)


def _find_batch(f: Callable[..., Any], x: Any, shape: Any, p: Any) -> tuple[int, Any]:
    """How many leading axes of x belong to the batch, and the batch's shape."""
    choices = [0]
    if is_array(x) and x.ndim > 1:
        split = list(range(x.ndim - 1, 0, -1))
        choices = [0, *split] if x.size <= _SMALL_X else [*split, 0]
    errors: dict[int, Exception] = {}
    for axes in choices:
        own = as_float(x[(0,) * axes], p.dtype) if is_array(x) else x
        try:
            found = _output_shape(f, own, p)
        except Exception as error:  # f may raise anything at an x of the wrong shape.
            errors[axes] = error
            continue
        batch = shape[: max(len(shape) - max(len(found), 1), 0)]
        # An elementwise model of an x that has the axes of ydata is a batch, each with its own x.
        is_whole = is_array(x) and found == own.shape and 1 < len(found) <= len(shape)
        fits = broadcasts(found, shape) and (
            not axes or (found and broadcasts(x.shape[:axes], batch))
        )
        if fits and not (is_whole and found[-1] > 1):
            return axes, batch
        errors[axes] = shape_mismatch(found, shape)
    raise errors[0]


def shape_mismatch(found: Any, shape: Any) -> ValueError:
    return ValueError(
        f"f returns shape {found}, which is not that of the last axes of ydata, {shape}. The axes "
        "of a batch come first: move them there with np.moveaxis."
    )


def fitted_shape(output: tuple[int, ...], y: tuple[int, ...]) -> tuple[int, ...]:
    """That of the residuals. As in SciPy, f's output or ydata may be one number for all."""
    if math.prod(y) > 1 and not broadcasts(output, (1,) * len(output) + y):
        raise shape_mismatch(output, y)
    return y if output == y else np.broadcast_shapes(output, y)


def check_jacobian(shape: tuple[int, ...], m: int, n: int) -> None:
    if math.prod(shape) != m * n or (n > 1 and shape[-1] != n):
        raise ValueError(
            f"jac must return a row for each point and a column for each parameter, {(m, n)}, but "
            f"returned shape {shape}."
        )


def first_start(start: Any, lower: Any, upper: Any) -> Any:
    """A point at which f may be called: the first member's start, or ones if that is traced."""
    first = lambda a: None if a is None or is_traced(a) else np.asarray(a)[(0,) * (a.ndim - 1)]
    p, lower, upper = map(first, (start, lower, upper))
    p = np.ones(start.shape[-1], start.dtype) if p is None else p
    return p if upper is None else just_inside(p, lower, upper)


def _output_shape(f: Callable[..., Any], x: Any, p: Any) -> tuple[int, ...]:
    if isinstance(x, jax.Array):
        try:
            return tuple(trace_model(f, x, p, True).program.jaxpr.outvars[0].aval.shape)
        except Exception:
            x = np.ones(x.shape, x.dtype) if is_traced(x) else np.asarray(x)
    with np.errstate(all="ignore"):
        return np.shape(f(x.copy() if is_array(x) else x, *p))


def _read_sigma(sigma: Any, shape: tuple[int, ...], axes: int) -> tuple[Any, int, bool]:
    batch, own = shape[:axes], shape[axes:]
    if sigma.size == 1:
        return sigma.reshape(()), 0, False
    m = math.prod(own)
    is_matrix = sigma.shape[-2:] == (m, m) and sigma.ndim in (2, axes + 2)
    is_matrix = is_matrix and broadcasts(sigma.shape[:-2], batch)
    if broadcasts(sigma.shape, shape):
        # A batch with as many members as points makes both readings possible.
        if not (is_matrix and not is_traced(sigma) and _is_covariance(np.asarray(sigma))):
            return sigma, max(sigma.ndim - len(own), 0), False
    elif not is_matrix:
        raise ValueError(
            f"`sigma` has incorrect shape {sigma.shape}. Give errors that broadcast to ydata, "
            f"{shape}, or a covariance matrix of shape {(m, m)}."
        )
    return sigma, sigma.ndim - 2, True


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim > 2 or not np.allclose(matrix, matrix.T, atol=0):
        return False
    values = np.linalg.eigvalsh(matrix.astype(float))
    return bool(values[0] > len(values) * np.finfo(float).eps * values[-1])


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in pairs)
