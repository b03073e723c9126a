"""Models with random effects, which the Laplace approximation integrates out."""
