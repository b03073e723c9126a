"""A progress bar that, unless it is asked for or refused, appears only on a long run."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int, unit: str = "fit"
) -> Iterator[Callable[[int], None]]:
    bar: Any = None
    since: float | None = None  # The end of the first part, which compiles.

    def advance(done: int) -> None:
        nonlocal bar, since
        since = since or time.monotonic()
        is_long = done < total and time.monotonic() - since > _PATIENCE_SECONDS
        if bar is None and (is_long if wanted is None else wanted):
            from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, unit=unit)
        elif bar is not None:
            bar.update(done - bar.n)

    try:
        if wanted:
            advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()
