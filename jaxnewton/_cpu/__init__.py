"""Re-express a solve so that XLA's CPU backend compiles it well.

That backend makes a kernel for each output, and each kernel recomputes what it shares with the
others. A pass has some thirty small outputs that share nearly everything, so it does ten times the
arithmetic. Under `jax.vmap` its inner loops also run over axes of length 2 or 10, which fill no
vector register.

`machine` interprets the pass's jaxpr instead. Small arrays dissolve into a `graph` of scalars, and
each stretch of that graph becomes a single `kernel`. Larger ones stay `arrays`, with the batch axis
("lanes") last. `model` does the same for the objective, one row of its data at a time. The methods
know nothing of this, and `driver` is the only entrance.
"""
