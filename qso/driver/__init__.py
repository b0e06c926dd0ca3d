"""One run: ask, simulate, journal, tell, validate and judge."""
