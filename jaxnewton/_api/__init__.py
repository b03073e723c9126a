"""The public functions. Each checks its call, states a problem, and hands it to `_run`."""
