"""The one door to `_cpu`, which may be absent or unable to work here."""

import os
import platform

__all__ = [
    "MAX_PARAMETERS",
    "OBSTACLE",
    "HostStages",
    "Stages",
    "Unsupported",
    "stages_for",
    "whole_solve",
]

# Why there is no machine code in this process, if there is none.
OBSTACLE: str | None = None
# The runtime needs POSIX threads, and knows how these processors treat subnormal numbers.
if os.name != "posix" or platform.machine() not in ("x86_64", "amd64", "aarch64", "arm64"):
    OBSTACLE = "machine code needs Linux or macOS, on x86-64 or 64-bit ARM"
else:
    try:
        from jaxnewton._cpu.codegen import machine
        from jaxnewton._cpu.codegen.runtime import ffi
        from jaxnewton._cpu.graph import Unsupported
        from jaxnewton._cpu.solver import MAX_PARAMETERS, stages_for
        from jaxnewton._cpu.stages import HostStages, Stages
        from jaxnewton._cpu.whole import whole_solve
    except (ImportError, OSError) as error:
        OBSTACLE = f"machine code needs llvmlite ({error})"
    else:
        try:
            machine.check_host()
            ffi.version()
        except Unsupported as refusal:
            OBSTACLE = str(refusal)
