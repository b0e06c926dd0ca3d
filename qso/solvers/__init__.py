"""The methods. A solver chooses points: it has no files, clocks or processes."""
