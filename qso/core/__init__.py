"""Plain data: problems, outputs, random streams, results and errors."""
