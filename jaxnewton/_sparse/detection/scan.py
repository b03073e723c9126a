"""Dependence through `lax.scan`, without visiting each step where the steps are all alike."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxnewton._sparse.detection import dependence as dep
from jaxnewton._sparse.detection.dependence import Dependence
from jaxnewton._sparse.detection.rules import Operand
from jaxnewton._sparse.detection.values import Inputs, Value, varying
from jaxnewton._tracing.walk import scan_counts

Follow = Callable[[list[Operand], Inputs, list[bool]], list[Operand]]


class Scan:
    """One `scan`. Its body maps (consts, carry, a slice of xs) to (carry, a slice of ys).

    `follow` propagates through the body.
    """

    def __init__(
        self,
        equation: Any,
        operands: list[Operand],
        inputs: Inputs,
        wanted: list[bool],
        follow: Follow,
    ) -> None:
        body, self.length = equation.params["jaxpr"], equation.params["length"]
        self.times = np.arange(self.length)[:: -1 if equation.params["reverse"] else 1]
        self.inputs, self.wanted, self.follow = inputs, wanted, follow
        body = getattr(body, "jaxpr", body)
        self.out_sizes = [math.prod(var.aval.shape) for var in body.outvars]
        n_consts, self.n_carry = scan_counts(equation)
        self.consts = operands[:n_consts]
        self.carry = operands[n_consts : n_consts + self.n_carry]
        self.xs = operands[n_consts + self.n_carry :]
        self.body_wanted = [True] * self.n_carry + wanted[self.n_carry :]

    def sources(self) -> list[frozenset[int]]:
        """The inputs behind each output: a counter stays known although other outputs use x."""
        consts = [a.without_dependence() for a in self.consts]
        slices = [Operand(a.shape[1:], None, a.value) for a in self.xs]
        carry = [a.without_dependence() for a in self.carry]
        while True:
            outputs = self.follow([*consts, *carry, *slices], self.inputs, self.body_wanted)
            after = [a.value.sources for a in outputs]
            grown = [a.value.sources | new for a, new in zip(carry, after, strict=False)]
            if grown == [a.value.sources for a in carry]:
                return grown + after[self.n_carry :]
            carry = [a._replace(value=Value(s)) for a, s in zip(carry, grown, strict=True)]

    def dependences(self) -> list[Dependence]:
        before = self.inputs.varying_indices
        try:
            local = self._local_dependence()
        except dep.TooDenseError:
            if self.inputs.varying_indices == before:
                raise
        if self.inputs.varying_indices == before:
            return self._all_steps_at_once(local)
        self.inputs.varying_indices = before
        return self._step_by_step()

    def _local_dependence(self) -> Dependence:
        """How the outputs of any one step depend on the inputs of that step."""
        operands = [
            *self.consts,
            *(a._replace(value=varying()) for a in self.carry),
            *(Operand(a.shape[1:], a.dependence, varying()) for a in self.xs),
        ]
        ends = np.cumsum([a.size for a in operands])
        identity = dep.identity(ends[-1])
        # A carry counts only once x reaches it. A constant one would link every pair of steps.
        active = {i for i, a in enumerate(operands) if a.dependence is not None}
        while True:
            seeded = [
                a._replace(dependence=identity[end - a.size : end] if i in active else None)
                for i, (a, end) in enumerate(zip(operands, ends, strict=True))
            ]
            outputs = [a.dependence for a in self.follow(seeded, self.inputs, self.body_wanted)]
            reached = {len(self.consts) + i for i in range(self.n_carry) if outputs[i] is not None}
            if reached <= active:
                return dep.stack(outputs, self.out_sizes)
            active |= reached

    def _all_steps_at_once(self, local: Dependence) -> list[Dependence]:
        """Chain the steps by repeated squaring, in about log2(length) sparse products."""
        if local is None or self.length == 0:
            return [a.dependence for a in self.carry] + [None] * (len(self.wanted) - self.n_carry)
        steps, width = self.length, local.shape[1]
        carry_start = sum(a.size for a in self.consts)
        carry_size = sum(a.size for a in self.carry)
        dep.check_size(steps * width)

        # Row (step, i) of `outside` says what input i of that step takes from outside the loop.
        operands = [*self.consts, *self.carry, *self.xs]
        sizes = [a.size for a in operands]
        columns = []
        for i, (a, start) in enumerate(zip(operands, np.cumsum([0, *sizes[:-1]]), strict=True)):
            numbers = np.arange(start, start + a.size)
            if i < len(self.consts):
                columns.append(np.tile(numbers, (steps, 1)))
            elif i < len(self.consts) + self.n_carry:
                columns.append(np.where(np.arange(steps)[:, None] == 0, numbers, -1))
            else:
                columns.append(numbers.reshape(steps, a.size // steps)[self.times])
        outside = dep.pick(dep.stack([a.dependence for a in operands], sizes), np.hstack(columns))

        carried = np.arange(carry_size)
        into_carry = dep.links(carry_start + carried, carried, (width, local.shape[0]))
        one_step = dep.compose(into_carry, local)

        def chain(output: Dependence, at_steps: np.ndarray) -> Dependence:
            reach = _at_steps(np.arange(at_steps.size), at_steps, steps, output)
            jump, lag = one_step, 1
            while jump is not None and lag < steps:
                later = np.arange(lag, steps)
                back = _at_steps(later, later - lag, steps, jump)
                reach = dep.union([reach, dep.compose(reach, back)])
                jump, lag = dep.compose(jump, jump), 2 * lag
            return dep.compose(reach, outside)

        last = np.array([steps - 1])
        return [
            chain(local[end - size : end], last if i < self.n_carry else self.times)
            if self.wanted[i]
            else None
            for i, (size, end) in enumerate(
                zip(self.out_sizes, np.cumsum(self.out_sizes), strict=True)
            )
        ]

    def _step_by_step(self) -> list[Dependence]:
        """For a body that indexes with its counter or with xs, so that no two steps are alike."""
        carry, ys = self.carry, {}
        for time in self.times:
            slices = [_slice(a, time) for a in self.xs]
            operands = [*self.consts, *carry, *slices]
            outputs = self.follow(operands, self.inputs, self.body_wanted)
            carry, ys[time] = outputs[: self.n_carry], outputs[self.n_carry :]
        stacked = [
            dep.stack([ys[time][i].dependence for time in sorted(ys)], [size] * self.length)
            for i, size in enumerate(self.out_sizes[self.n_carry :])
        ]
        return [a.dependence for a in carry] + stacked


def _at_steps(targets: np.ndarray, sources: np.ndarray, steps: int, block: Any) -> Dependence:
    """A block matrix with `block` at each (target, source)."""
    dep.check_size(targets.size * block.nnz)
    places = dep.links(targets, sources, (targets[-1] + 1, steps))
    return scipy.sparse.kron(places, block, format="csr").astype(bool)


def _slice(a: Operand, time: int) -> Operand:
    size = a.size // a.shape[0]
    rows = None if a.dependence is None else a.dependence[time * size : (time + 1) * size]
    return Operand(a.shape[1:], rows, Value(a.value.sources, None, None, [a.value], time))
