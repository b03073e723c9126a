"""What a solve returns, and what follows from it: messages, errors, intervals and reports."""
