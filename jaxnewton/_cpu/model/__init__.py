"""An objective as a formula in its parameters and in one row of its data.

Nearly every likelihood is a sum over rows of an elementwise function, and its jaxpr shows that.
`sources` flattens the jaxpr, `elements` reads the formula off it, `derivatives` differentiates the
formula twice, and `sums` computes all the sums in one vectorised pass over the data. What depends
on the data alone is computed once, before the solve. An objective without data is the case of no
rows. Anything else has no `Model`, and keeps JAX's own derivatives.
"""
