"""The page that a forecaster issues: its words, its maps and its plumes."""
