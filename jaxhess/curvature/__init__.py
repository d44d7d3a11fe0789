"""A Hessian's eigenvalues, and their errors."""
