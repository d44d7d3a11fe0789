"""Fits, and error bars for fitted parameters."""
