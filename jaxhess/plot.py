"""Pictures of results. They need matplotlib, which the extra `plot` installs."""

from ._tools.plots import correlation, orbit, spectrum

__all__ = ["correlation", "orbit", "spectrum"]
