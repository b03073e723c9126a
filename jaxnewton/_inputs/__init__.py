"""What users pass in: checks of options, pytrees of parameters, and NumPy and pandas data."""
