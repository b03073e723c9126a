"""Find the pattern of a Hessian from the code of its gradient."""
