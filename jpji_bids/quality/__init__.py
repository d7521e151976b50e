"""What tells the scanner from the brain: measures of each scan, and how the scans compare."""
