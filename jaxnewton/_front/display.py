"""A result as text and as an HTML table."""

import html
from typing import Any

import jax
import numpy as np

from jaxnewton._status import MESSAGES, Status

# A result stays about a screen long, however many parameters it has.
_MAX_LEAVES = 12
_MAX_NUMBERS = 8


def message(status: Any) -> str:
    if isinstance(status, jax.core.Tracer):
        raise TypeError("message is not available under jit or vmap. Use status there.")
    if np.ndim(status) == 0:
        return MESSAGES[Status(int(status))]
    return "\n".join(f"{n} {member.name}: {MESSAGES[member]}" for member, n in _counts(status))


def as_text(result: Any) -> str:
    if not _is_readable(result):
        return f"Result(x={result.x!r}, fun={result.fun!r}, status={result.status!r}, ...)"
    title, rows = _table(result)
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:>{width}}: {text}" for name, text in rows)])


def as_html(result: Any) -> str | None:
    if not _is_readable(result):
        return None
    title, rows = _table(result)
    cells = "".join(
        f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows
    )
    heading = f'<tr><th colspan="2" style="text-align:left">{html.escape(title)}</th></tr>'
    return f"<table>{heading}{cells}</table>"


def _is_readable(result: Any) -> bool:
    """JAX also builds results of tracers, shapes and axis numbers, and `tree.map` of anything."""
    leaves = jax.tree.leaves((result.x, result.fun, result.nit, result.status))
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    if not arrays or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    status = (
        np.asarray(result.status) if getattr(result.status, "is_fully_addressable", True) else None
    )
    return (
        status is not None
        and status.dtype.kind == "i"
        and bool(np.isin(status, list(Status)).all())
    )


def _table(result: Any) -> tuple[str, list[tuple[str, str]]]:
    status = np.asarray(result.status)
    leaves = jax.tree.leaves_with_path(result.x)
    describe = _numbers if status.ndim == 0 else lambda leaf: f"array of shape {leaf.shape}"
    parameters = [
        (f"x{jax.tree_util.keystr(path)}", describe(leaf)) for path, leaf in leaves[:_MAX_LEAVES]
    ]
    if len(leaves) > _MAX_LEAVES:
        parameters.append(("...", f"{len(leaves) - _MAX_LEAVES} more arrays"))
    if status.ndim == 0:
        gradient = np.max([np.max(np.abs(leaf), initial=0) for leaf in jax.tree.leaves(result.jac)])
        return f"Result: {Status(int(status)).name}", [
            ("success", str(bool(result.success))),
            ("message", result.message),
            ("fun", f"{float(result.fun):.10g}"),
            *parameters,
            ("max|jac|", f"{gradient:.2g}"),
            ("nit", f"{result.nit} (nfev {result.nfev}, njev {result.njev}, nhev {result.nhev})"),
        ]
    rows = [("success", f"{np.count_nonzero(result.success)} of {status.size}")]
    rows += [(member.name, str(n)) for member, n in _counts(status)]
    rows += [("fun", _range(result.fun)), ("nit", _range(result.nit)), *parameters]
    return f"Result: batch of shape {status.shape}", rows


def _counts(status: Any) -> list[tuple[Status, int]]:
    values, counts = np.unique(np.asarray(status), return_counts=True)
    return [(Status(int(value)), int(n)) for value, n in zip(values, counts, strict=True)]


def _numbers(leaf: Any) -> str:
    text = np.array2string(np.asarray(leaf), precision=6, threshold=_MAX_NUMBERS, separator=", ")
    return " ".join(text.split())


def _range(values: Any) -> str:
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    if not finite.size:
        return "no finite value"
    return f"{finite.min():.6g} to {finite.max():.6g}, median {np.median(finite):.6g}"
