"""Carry dependence on x through a jaxpr, into its calls, branches and loops."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxnewton._sparse.detection import dependence as dep
from jaxnewton._sparse.detection.dependence import Dependence
from jaxnewton._sparse.detection.expansions import expand
from jaxnewton._sparse.detection.rules import RULES, Operand, all_to_all
from jaxnewton._sparse.detection.scan import Scan
from jaxnewton._sparse.detection.values import Inputs, Value, constant, varying
from jaxnewton._tracing.walk import called, live_equations


def propagate(
    program: Any, operands: Sequence[Operand], inputs: Inputs, wanted: Sequence[bool]
) -> list[Operand]:
    """The outputs of a jaxpr, open or closed. Only the `wanted` ones get a valid dependence."""
    jaxpr = getattr(program, "jaxpr", program)
    env = dict(zip(jaxpr.invars, operands, strict=True))
    for var, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        env[var] = Operand(var.aval.shape, None, constant(array))

    def read(var: Any) -> Operand:
        if isinstance(var, Literal):
            aval: Any = var.aval
            return Operand(aval.shape, None, constant(np.asarray(var.val, aval.dtype)))
        return env.get(var) or Operand(var.aval.shape, None, varying())

    # Dead code is skipped: the value of the objective, for one, depends on all of x.
    outputs = [var for var, keep in zip(jaxpr.outvars, wanted, strict=True) if keep]
    for equation, needed, last_read in live_equations(jaxpr, outputs):
        if any(needed):
            results = _step(equation, [read(var) for var in equation.invars], inputs, needed)
            env.update(zip(equation.outvars, results, strict=True))
        for var in last_read:
            del env[var]
    return [read(var) for var in jaxpr.outvars]


def _step(
    equation: Any, operands: list[Operand], inputs: Inputs, wanted: list[bool]
) -> list[Operand]:
    name, params = equation.primitive.name, equation.params
    inner = called(equation) or expand(equation)
    if inner is not None:
        return propagate(inner, operands, inputs, wanted)

    # Integers and booleans have no derivative.
    smooth = [
        keep and jnp.issubdtype(var.aval.dtype, jnp.inexact) and 0 not in var.aval.shape
        for var, keep in zip(equation.outvars, wanted, strict=True)
    ]
    values = [a.value for a in operands]
    sources = [frozenset().union(*(value.sources for value in values))] * len(wanted)
    found = [None] * len(wanted)
    depends = any(smooth) and any(a.dependence is not None for a in operands)
    if name == "cond":
        branches = [propagate(b, operands[1:], inputs, wanted) for b in params["branches"]]
        outputs = list(zip(*branches, strict=True))
        found = [dep.union(a.dependence for a in same) for same in outputs]
        sources = [values[0].sources.union(*(a.value.sources for a in same)) for same in outputs]
    elif name == "scan":
        scan = Scan(equation, operands, inputs, wanted, partial(propagate, params["jaxpr"]))
        found, sources = scan.dependences() if depends else found, scan.sources()
    elif depends and name == "custom_linear_solve":
        found = _linear_solve(equation, operands, inputs, smooth)
    elif depends:
        found = RULES.get(name, all_to_all)(equation, operands, inputs)

    return [
        Operand(
            var.aval.shape,
            found[i] if smooth[i] else None,
            Value(sources[i], None, equation, values, i),
        )
        for i, var in enumerate(equation.outvars)
    ]


def _linear_solve(
    equation: Any, operands: list[Operand], inputs: Inputs, wanted: list[bool]
) -> list[Dependence]:
    """Follow the solver, and add what the derivative takes from the operator: A^-1 dA x."""
    lengths, programs = equation.params["const_lengths"], equation.params["jaxprs"]
    solver_start = lengths.matvec + lengths.vecmat
    solver = operands[solver_start : solver_start + lengths.solve]
    rhs = operands[sum(lengths) :]
    unknowns = [Operand(a.shape, None, varying()) for a in rhs]
    changes = propagate(
        programs.matvec, [*operands[: lengths.matvec], *unknowns], inputs, [True] * len(rhs)
    )
    rhs = [
        Operand(a.shape, dep.union([a.dependence, change.dependence]), varying())
        for a, change in zip(rhs, changes, strict=True)
    ]
    return [a.dependence for a in propagate(programs.solve, [*solver, *rhs], inputs, wanted)]
