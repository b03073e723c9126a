"""What a fit says about its parameters: errors and intervals."""
