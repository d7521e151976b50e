"""Files: finding and checking the input, naming and storing the output."""
