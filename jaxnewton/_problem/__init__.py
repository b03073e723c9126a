"""The user's functions as a problem on one flat vector: value, gradient and Hessian."""
