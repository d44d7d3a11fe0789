"""`python -m jaxhess`."""

from ._tools.cli import main

main()
