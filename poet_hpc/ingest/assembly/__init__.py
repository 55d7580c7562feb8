"""From described steps to the one form: periods, grids, gaps and bad values."""
