"""Linear algebra on a Hessian: factor `H + shift`, say whether it is positive definite, solve."""
