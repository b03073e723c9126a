"""Sequential quadratic programming: Newton's method under general constraints."""
