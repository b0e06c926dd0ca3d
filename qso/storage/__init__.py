"""The run directory. All SQL is here."""
