"""One class for each family of scores. It adds up the tiles of a band, and then puts its scores in the results."""
