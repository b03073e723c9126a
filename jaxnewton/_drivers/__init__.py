"""Run an iteration to its end: for one problem, or for a batch reached through `jax.vmap`."""
