"""Layer 4: the equations of docs/mathematics.md, evaluated on the tape."""
