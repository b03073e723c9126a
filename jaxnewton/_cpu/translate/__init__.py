"""From a jaxpr to a graph of scalar operations. It knows nothing of calculus or of LLVM."""
