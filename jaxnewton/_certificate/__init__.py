"""When a solve ends, and whether it has found a minimum. The same for every method."""
