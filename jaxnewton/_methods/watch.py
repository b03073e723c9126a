"""What a solve shows of its iterates: the history, and the host callbacks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnewton._inputs.layout import Layout
from jaxnewton._problem.task import Point
from jaxnewton._tracing.host import check_interrupt, read_words, to_words
from jaxnewton._tracing.python_keys import ByBehaviour


class Iterate(NamedTuple):
    """What `callback` and `Stop(when=...)` receive. `x` and `jac` are shaped like `x0`."""

    x: Any
    fun: Array
    jac: Any
    nit: Array
    grad_norm: Array
    shift: Array
    step_length: Array

    @classmethod
    def at(cls, point: Point, layout: Layout) -> "Iterate":
        x, jac = layout.unflatten(point.x), layout.unflatten(point.jac)
        return cls(x, point.fun, jac, point.nit, norm(point.jac), point.shift, point.step_length)


class History(NamedTuple):
    """Row k describes iterate k and the step that led to it. Rows after `nit` are NaN."""

    x: Any
    fun: Array
    grad_norm: Array
    shift: Array
    step_length: Array


def norm(v: Array) -> Array:
    """The L2 norm, without the underflow and overflow of squaring."""
    peak = jnp.max(jnp.abs(v))
    return peak * jnp.sqrt(jnp.sum((v / jnp.where(peak > 0, peak, 1)) ** 2))


@dataclasses.dataclass(frozen=True)
class Watch:
    """`rows` is the length of the history, or zero for none. `polls` looks out for Ctrl-C."""

    rows: int = 0
    verbose: bool = False
    callback: ByBehaviour | None = None
    polls: bool = False

    @property
    def is_idle(self) -> bool:
        return not (self.rows or self.verbose or self.callback)

    def init(self, x: Array) -> History | None:
        if not self.rows:
            return None
        blank = jnp.full(self.rows, jnp.nan, x.dtype)
        return History(jnp.full((self.rows, x.size), jnp.nan, x.dtype), blank, blank, blank, blank)

    def observe(self, history: History | None, point: Point, layout: Layout) -> History | None:
        """Record the point. Passes that stay at an iterate write the same row again."""
        if self.verbose or self.callback:
            iterate = Iterate.at(point, layout)
            on_host = functools.partial(self._on_host, jax.tree.map(lambda a: a.dtype, iterate))
            jax.debug.callback(on_host, point.examined, jax.tree.map(to_words, iterate))
        if history is None:
            return None
        row = History(point.x, point.fun, norm(point.jac), point.shift, point.step_length)
        return History(
            *(
                lax.dynamic_update_index_in_dim(a, b, point.nit, 0)
                for a, b in zip(history, row, strict=True)
            )
        )

    def _on_host(self, dtypes: Iterate, is_new: Array, words: Iterate) -> None:
        check_interrupt()
        if is_new:
            wide = any(dtype.itemsize == 8 for dtype in jax.tree.leaves(dtypes))
            with jax.enable_x64(wide or jax.enable_x64.value):
                self._show(jax.device_put(jax.tree.map(read_words, words, dtypes)))

    def _show(self, iterate: Iterate) -> None:
        if self.verbose:
            print(
                f"iter {int(iterate.nit):4d}  f {float(iterate.fun): .10e}  "
                f"|g| {float(iterate.grad_norm):.2e}  shift {float(iterate.shift):.2e}  "
                f"step {float(iterate.step_length):.3g}"
            )
        if self.callback:
            callback: Callable[[Iterate], object] = self.callback.value
            callback(iterate)
