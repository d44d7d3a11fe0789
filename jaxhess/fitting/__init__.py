"""Error bars for fitted parameters."""
