"""The switches in the environment, and the log that `JAXNEWTON_EXPLAIN=1` turns on."""

import logging
import os


def is_on(name: str) -> bool:
    return os.environ.get(name, "0").lower() not in ("", "0", "false")


def explain(text: str) -> None:
    """At the level of a warning, so that it shows although the user has not set up logging."""
    if is_on("JAXNEWTON_EXPLAIN"):
        logging.getLogger("jaxnewton").warning("jaxnewton: %s", text)
