"""The parts of a step: the scales, the active set, the shifted system and the line searches."""
