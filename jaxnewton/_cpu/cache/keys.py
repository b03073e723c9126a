"""The name of a file in the cache: a hash of all that its content depends on."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import jaxlib
import llvmlite
import llvmlite.binding as llvm
import numpy as np

from jaxnewton._cpu.cache.values import encode


def hash_of_source(package: Path) -> str | None:
    """`None` if it cannot be read, as in a frozen program."""
    digest, files = hashlib.sha256(), sorted(package.rglob("*.py"))
    try:
        for file in files:
            digest.update(f"\0{file.relative_to(package)}\0".encode() + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


# Read on import. By the first solve, an upgrade may have replaced the files of the running code.
SOURCE = hash_of_source(Path(__file__).parents[2])


@functools.cache
def processor() -> tuple[str, str, str]:
    """The triple, the CPU and its features. Machines that share a home folder may differ."""
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def key_of(*facts: Any) -> str | None:
    """`None` if some fact, such as a user's function, has no name outside this process."""
    versions = [module.__version__ for module in (jax, jaxlib, np, llvmlite)]
    try:
        text = json.dumps([SOURCE, versions, llvm.llvm_version_info, processor(), encode(facts)])
    except TypeError:
        return None
    return SOURCE and hashlib.sha256(text.encode()).hexdigest()
