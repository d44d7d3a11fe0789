"""What a Hessian says: its spectrum, and error bars."""
