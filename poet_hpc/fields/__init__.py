"""What the numbers mean: quantities, units, periods and grids, and the arrays that hold a forecast.

This is the vocabulary of every other folder, which may import any module here. It imports none of them.
"""
