"""All that is fitted without gradients, by streaming the training starts a few times.

Each rank sums over its own starts. The choices that need held-out years are made on a sample of points that every
rank holds whole, so they are the same on any number of ranks.
"""
