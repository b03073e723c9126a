"""Find a Hessian's pattern from the objective: which of x each element of the gradient depends on.

Following the gradient, not the objective, takes custom derivative rules into account and needs no
knowledge of which primitives are linear.
"""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxnewton._sparse.detection.values import Inputs, varying
from jaxnewton._sparse.pattern import CACHED_PATTERNS, Pattern

T = TypeVar("T")


class _Detection(NamedTuple):
    """A pattern holds for the same program with the same contents in the inputs that were read."""

    program: Hashable
    available: tuple[bool, ...]
    contents: dict[int, bytes]
    pattern: Any


_recent: collections.deque[_Detection] = collections.deque(maxlen=2 * CACHED_PATTERNS)
_lock = threading.Lock()


def gradient_of(closed_jaxpr: Any) -> Any:
    objective = jaxpr_as_fun(closed_jaxpr)
    avals = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed_jaxpr.in_avals]
    try:
        return jax.make_jaxpr(jax.grad(lambda *operands: objective(*operands)[0]))(*avals)
    except Exception as error:  # JAX raises many types for a missing rule.
        raise TypeError(
            'sparsity="auto" needs an objective that jax.grad can differentiate. '
            "Pass a pattern as sparsity instead."
        ) from error


def remembered(program: Hashable, known: Sequence[Any], find: Callable[[Inputs], T]) -> T:
    """`find(inputs)`, or its earlier answer for the same program and the same arrays read."""
    available = tuple(array is not None for array in known)

    with _lock:
        candidates = [d for d in _recent if (d.program, d.available) == (program, available)]
    for detection in candidates:
        if all(_digest(known[i]) == digest for i, digest in detection.contents.items()):
            return cast(T, detection.pattern)

    inputs = Inputs(known)
    pattern = find(inputs)
    contents = {i: _digest(known[i]) for i in inputs.read}
    with _lock:
        _recent.append(_Detection(program, available, contents, pattern))
    return pattern


def follow_gradient(gradient: Any, inputs: Inputs) -> Pattern:
    dependence = follow_outputs(gradient, inputs, 0)
    # The Hessian is symmetric, so an entry found on one side only was an overstatement.
    return Pattern.of(dependence.shape[0], *dependence.multiply(dependence.T).nonzero())


def follow_outputs(program: Any, inputs: Inputs, which: int) -> Any:
    """A sparse matrix, with a row for each element of one output and a column for each of x."""
    # Imported here because scipy.sparse would slow down `import jaxnewton`.
    from scipy.sparse import csr_array

    from jaxnewton._sparse.detection.dependence import identity
    from jaxnewton._sparse.detection.propagate import propagate
    from jaxnewton._sparse.detection.rules import Operand

    x, *params = program.in_avals
    operands = [Operand(x.shape, identity(x.size), varying())]
    operands += [Operand(p.shape, None, v) for p, v in zip(params, inputs.values(), strict=True)]
    wanted = [k == which for k in range(len(program.out_avals))]
    with jax.core.eval_context():  # Compute index arrays now, even inside the caller's jit.
        found = propagate(program, operands, inputs, wanted)[which].dependence
    return (
        csr_array((program.out_avals[which].size, x.size), dtype=bool) if found is None else found
    )


def _digest(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer):
        return b""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()
