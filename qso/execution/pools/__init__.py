"""Pools start, reach and kill workers. What to run where is the master's business."""
