"""One thread's share of a batch: a member in each SIMD lane, and the next when that one ends.

Members iterate in one frame. As they end they move to a second, which takes the verdict's few
evaluations when it is full.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxnewton._cpu.codegen.runtime.builder import Function, Variable, View, Word
from jaxnewton._cpu.codegen.runtime.records import FRESH, HEADER, JOB, PLAN, TRANSFER, VACANT
from jaxnewton._methods.iteration import Stage
from jaxnewton._problem.task import Request


class _OnFrame(Function):
    """A function of a job, a frame and the thread's scratch memory."""

    def __init__(self, name: str, *more: str) -> None:
        super().__init__(name, "job", "frame", "scratch", *more)
        job, frame, self.scratch = self.arguments[:3]
        self.job, self.frame = job.view(JOB), frame.view(HEADER)
        self.plan = self.job.plan.view(PLAN)

    def use_on(self, frame: View, name: str, *more: Word) -> None:
        self.use(name, self.job.address, frame.address, self.scratch, *more)

    def run(self, *functions: Word) -> None:
        """Apply compiled stages or derivatives to the frame, if the plan has them."""
        for function in functions:
            with self.only_if(function):
                pointers = (a.pointer() for a in (function, self.frame.address, self.scratch))
                self.do("call void {}(ptr {}, ptr {})".format(*pointers))

    def in_any_lane(self, values: View, wanted: int) -> Any:
        found = Variable(self, 0)
        with self.each(self.plan.width) as lane:
            found.value |= values[lane] == int(wanted)
        return found.value

    @contextlib.contextmanager
    def rows(self, table: Word) -> Iterator[Any]:
        address = Variable(self, table)
        with self.repeat() as go_on_if:
            go_on_if(address.value.view()[0])
            yield address.value.view(TRANSFER)
            address.value += TRANSFER.itemsize

    def copy(self, row: View, target: Word, to_step: Any, source: Word, from_step: Any) -> None:
        for size in (8, 4, 2, 1):
            with self.only_if(row.itemsize == size), self.each(row.count) as i:
                target.view(f"i{size}")[i * to_step] = source.view(f"i{size}")[i * from_step]


def _in_lane(row: View, frame: View, lane: Word) -> Any:
    return frame.address + row.offset + lane * row.itemsize


def vacate(frame: View, lane: Word) -> None:
    frame.stage[lane], frame.request[lane] = int(Stage.DONE), int(Request.NOTHING)
    frame.member[lane] = VACANT


def _admit(f: _OnFrame, lane: Word, member: Word) -> None:
    f.frame.member[lane], f.frame.stage[lane] = member, FRESH
    f.use_on(f.frame, "copy_inputs", lane)


def _copy(table: str) -> Function:
    """A member's "inputs" from their buffers to its lane, or its "outputs" the other way."""
    f = _OnFrame(f"copy_{table}", "lane")
    lane, lanes = f.arguments[-1], f.plan.lanes
    member = f.frame.member[lane]
    with f.only_if(member != VACANT), f.rows(f.plan[table]) as row:
        index = Variable(f, member)
        with f.only_if(row.among):
            index.value = member // row.every % row.among
        outside = f.job.buffers.view()[row.buffer] + index.value * row.stride + row.skip
        inside = _in_lane(row, f.frame, lane)
        with f.only_if(row.count == 0):
            inside.view()[0] = outside
        ends = (inside, lanes, outside, 1) if table == "inputs" else (outside, 1, inside, lanes)
        f.copy(row, *ends)
    return f


def _evaluate() -> Function:
    """A lane's answer comes from the same code whatever its neighbours ask, so it rounds alike."""
    f = _OnFrame("evaluate")
    for request in (Request.HESSIAN, Request.GAUSS_NEWTON, Request.GRADIENT, Request.PULLBACK):
        with f.only_if(f.in_any_lane(f.frame.request, request)):
            f.run(f.plan[request.name.lower()])
    return f


def _conclude() -> Function:
    """Take the members of a frame through the verdict, and hand in their results."""
    f = _OnFrame("conclude")
    f.use_on(f.frame, "evaluate")
    f.run(f.plan.curvature)
    with f.repeat() as go_on_if:
        go_on_if(f.in_any_lane(f.frame.stage, Stage.PROBE))
        f.use_on(f.frame, "evaluate")
        f.run(f.plan.probe)
    f.run(f.plan.finish, f.plan.aux)
    with f.each(f.plan.width) as lane:
        f.use_on(f.frame, "copy_outputs", lane)
        vacate(f.frame, lane)
    return f


def _retire(f: _OnFrame, lane: Word, second: View, waiting: Variable) -> None:
    """Move a member that has ended to the second frame, in which `waiting` lanes are taken."""
    with f.only_if(f.plan.width == 1):  # It has no neighbours to wait for.
        f.use_on(f.frame, "conclude")
    with f.only_if(f.frame.member[lane] != VACANT):
        with f.rows(f.plan.moves) as row:
            target, source = _in_lane(row, second, waiting.value), _in_lane(row, f.frame, lane)
            f.copy(row, target, f.plan.lanes, source, f.plan.lanes)
        vacate(f.frame, lane)
        waiting.value += 1
        with f.only_if(waiting.value == f.plan.width):
            f.use_on(second, "conclude")
            waiting.value = 0


def _solve() -> Function:
    f = _OnFrame("solve")
    frame, plan = f.frame, f.plan
    second = (frame.address + plan.frame_bytes).view(HEADER)
    # This thread has claimed the members from `following` up to `end`.
    following, end, waiting, admitted = (Variable(f, 0) for _ in range(4))
    with f.repeat() as go_on_if:
        before, is_busy = admitted.value, Variable(f, 0)
        with f.each(plan.width) as lane:
            with f.only_if(frame.stage[lane] != int(Stage.ITERATE)):
                with f.only_if(frame.member[lane] != VACANT):
                    _retire(f, lane, second, waiting)
                with f.only_if(following.value == end.value):
                    following.value = f.fetch_add(f.job, "claimed", plan.chunk)
                    end.value = following.value + plan.chunk
                with f.only_if(following.value < plan.members):
                    _admit(f, lane, following.value)
                    following.value += 1
                    admitted.value += 1
            is_busy.value |= frame.member[lane] != VACANT
        with f.only_if(admitted.value != before):
            with f.only_if(before == 0):
                f.run(plan.prepare_shared)
            f.run(plan.prepare_member, plan.start)
        stop = f.word(f"load atomic i64, ptr {f.job.place('stop')[0]} monotonic, align 8")
        go_on_if(is_busy.value & (stop == 0))
        f.use_on(frame, "evaluate")
        f.run(plan.iterate)
    with f.only_if(waiting.value):
        f.use_on(second, "conclude")
    return f


def _sequence() -> Function:
    f = _OnFrame("apply_sequence")
    count = Variable(f, f.plan.members)
    with f.only_if(f.job.chosen):
        count.value = f.job.count
    with f.repeat() as go_on_if:
        first = f.fetch_add(f.job, "claimed", f.plan.width)
        go_on_if(first < count.value)
        with f.each(f.plan.width) as lane:
            vacate(f.frame, lane)
            member = Variable(f, first + lane)
            with f.only_if(member.value < count.value):
                with f.only_if(f.job.chosen):
                    member.value = f.job.chosen.view()[member.value]
                _admit(f, lane, member.value)
        with f.rows(f.plan.sequence) as row:
            f.run(row.address.view()[0])
        with f.each(f.plan.width) as lane:
            f.use_on(f.frame, "copy_outputs", lane)
    return f


def functions() -> list[Function]:
    return [_copy("inputs"), _copy("outputs"), _evaluate(), _conclude(), _solve(), _sequence()]
