"""BIDS names, tolerant tables and atomic writes."""
