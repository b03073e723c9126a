"""From a graph of scalar operations to machine code."""
