"""What is stored, and read back. It is handed finished arrays and tables, and computes nothing."""
