"""The figures of the reports and of the training dashboard."""
