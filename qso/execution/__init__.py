"""Hold workers, schedule simulations on them, and retry those that fail."""
