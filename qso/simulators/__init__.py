"""Simulators in the one form that workers run, and how they reach a worker."""
