"""What Python tells the runtime. Each field of a plan, a transfer or a job is a 64-bit integer."""

import enum
from typing import Any

import numpy as np

MAX_THREADS, MAX_LANES = 256, 16
# The stage of a lane that has just been given a member, and the member of a lane that has none.
FRESH, VACANT = -1, -1
# A *frame* is a block of memory with the state of each SIMD lane. It begins with this.
HEADER: Any = np.dtype(
    [("stage", "i4", MAX_LANES), ("request", "i4", MAX_LANES), ("member", "i8", MAX_LANES)]
)
# All that differs between one kind of solve and another.
Plan = enum.IntEnum(
    "Plan",
    # `width` of the lanes are used, and a thread claims a `chunk` of the members at a time.
    "members lanes width chunk threads frame_bytes common_bytes thread_bytes "
    # Zero for whole solves. Otherwise this list of functions is applied once to each member.
    "sequence "
    # Tables of `Transfer` rows, each ended by a row with no item size.
    "inputs outputs moves "
    # Functions of a frame and the scratch memory, or zero.
    "prepare_shared prepare_member gradient hessian gauss_newton pullback aux "
    "start iterate curvature probe finish",
    start=0,
)
# Copy `count` items between a lane and a buffer, at `stride * (member // every % among) + skip`
# bytes. With `among` zero that is `stride * member + skip`. With `count` zero, copy the address.
Transfer = enum.IntEnum("Transfer", "itemsize offset count buffer stride every among skip", start=0)
# One call: its plan, its buffers' addresses, its memory, two counters and a request to stop.
# Unless `chosen` is zero, a sequence is applied only to the `count` members that are listed there.
Job = enum.IntEnum("Job", "plan buffers memory claimed threads stop chosen count", start=0)

PLAN, TRANSFER, JOB = (
    np.dtype([(name, "i8") for name in fields.__members__]) for fields in (Plan, Transfer, Job)
)
