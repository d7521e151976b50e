"""Group statistics over arrays and tables: no files, BIDS or options."""
