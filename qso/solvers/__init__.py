"""A solver asks for simulations and is told their results. It has no file, clock or thread."""
