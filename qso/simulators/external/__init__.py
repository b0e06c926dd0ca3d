"""Programs as simulators: write their input, run them, and read their output."""
