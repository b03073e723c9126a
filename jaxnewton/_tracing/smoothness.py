"""Whether a program may have a kink or noise in its last input. A false alarm costs only time."""

from typing import Any

from jax.extend.core import jaxprs_in_params

from jaxnewton._tracing.walk import called, interpret, primitives

_CONSTANT, _SMOOTH, _SPECIAL_POINT, _PIECEWISE = range(4)
# These choose between formulas, or hide what they do.
_CHOICES = frozenset(
    "lt le gt ge max min abs sign clamp floor ceil round rem reduce_max reduce_min cummax cummin "
    "argmax argmin sort top_k pure_callback".split()
)
# These choose only to avoid overflow or 0 / 0.
_SMOOTH_CALLS = "logaddexp logaddexp2 _softmax _logsumexp_impl _xlogy xlogy _poisson_rows".split()


def may_have_kinks(jaxpr: Any, is_bounded: bool) -> bool:
    """In its first output. A formula for one point, as at `x == 0`, matters only on a bound."""
    kinds = [_CONSTANT] * (len(jaxpr.invars) - 1) + [_SMOOTH]
    return _run(jaxpr, kinds)[0] >= (_SPECIAL_POINT if is_bounded else _PIECEWISE)


def may_be_rough(jaxpr: Any) -> bool:
    """Whether it has a loop that the last input can end, as a solver with a tolerance does."""
    loops = []

    def apply(equation: Any, depends: list[bool]) -> list[bool]:
        name, inner = equation.primitive.name, called(equation)
        # Our own solves go on until rounding stops them.
        if any(depends) and not str(equation.params.get("name")).startswith("jaxnewton_"):
            if inner is not None:
                return interpret(inner, depends, apply, lambda value, aval: False)
            nested = {name}.union(*map(primitives, jaxprs_in_params(equation.params)))
            # A loop that is to have reverse derivatives is written as a scan that skips turns.
            loops.append("while" in nested or nested >= {"scan", "cond", "stop_gradient"})
        return [any(depends)] * len(equation.outvars)

    if primitives(jaxpr) & {"while", "scan"}:
        inputs = [False] * (len(jaxpr.invars) - 1) + [True]
        interpret(jaxpr, inputs, apply, lambda value, aval: False)
    return any(loops)


def _run(program: Any, kinds: list[int]) -> list[int]:
    return interpret(program, kinds, _apply, lambda value, aval: _CONSTANT)


def _apply(equation: Any, kinds: list[int]) -> list[int]:
    kind, inner = max(kinds, default=_CONSTANT), called(equation)
    if equation.primitive.name == "stop_gradient":
        kind = _CONSTANT
    elif kind != _CONSTANT and _name(inner) not in _SMOOTH_CALLS:
        if inner is not None:
            return _run(inner, kinds)
        if equation.primitive.name == "cond":  # As in `jnp.diag`, which compares only indices.
            branches = (_run(branch, kinds[1:]) for branch in equation.params["branches"])
            return [max(kinds[0], *output) for output in zip(*branches, strict=True)]
        nested = map(primitives, jaxprs_in_params(equation.params))
        if _CHOICES & {equation.primitive.name}.union(*nested):
            kind = _PIECEWISE
        elif equation.primitive.name in ("eq", "ne"):
            kind = max(kind, _SPECIAL_POINT)
    return [kind] * len(equation.outvars)


def _name(program: Any) -> str | None:
    return None if program is None else getattr(program, "jaxpr", program).debug_info.func_name
