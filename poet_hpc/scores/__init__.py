"""The mathematics of verification, on plain arrays: no files, no figures and no torch.

Statistics of single cases are summed in any order, and metrics are functions of those sums. Other folders may import
any module here.
"""
