"""Tools that read or rewrite traced programs. They know nothing of optimisation."""
