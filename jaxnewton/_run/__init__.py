"""Run a solve or a batch to its end: choose its path, prepare its solver, and loop."""
