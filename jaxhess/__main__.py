"""`python -m jaxhess`."""

from ._commands.cli import main

main()
