"""`poet-hpc selftest`: does training work on this allocation, and if not, what should the user change?"""
