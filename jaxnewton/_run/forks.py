"""A forked child has none of XLA's threads, so a program that it runs there may wait for ever."""

import os

# The process in which a solve first started JAX.
_owner: int | None = None


class ForkedError(RuntimeError):
    pass


def note_use_of_jax() -> None:
    global _owner
    _owner = _owner or os.getpid()


def refuse_if_forked() -> None:
    if _owner not in (None, os.getpid()):
        raise ForkedError(
            "This solve needs XLA, which cannot run in a process that was forked after JAX had "
            'started. Spawn the workers instead: multiprocessing.get_context("spawn").Pool().'
        )
