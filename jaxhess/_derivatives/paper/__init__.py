"""The methods of Ciceri and Fischbacher, which integrate ODEs of their own."""
