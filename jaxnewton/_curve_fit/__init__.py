"""`curve_fit`: SciPy's call, for one curve or a batch."""
