"""All that is fitted before a network's first step or after its last, by streaming the training starts a few times.

Each rank sums over its own starts, on torch's default device. The choices that need held-out years are made on a sample
of places that every rank holds whole, so they are the same on any number of ranks. `fit` has the order of the steps.
"""
