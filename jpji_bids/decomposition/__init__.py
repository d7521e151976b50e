"""The mathematics of the decomposition, over arrays: no files, BIDS or options."""
