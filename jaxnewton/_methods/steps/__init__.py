"""The parts of a step: the shift, the line searches, the active bounds and the scales."""
