"""What is known of each shared source and of each dataset's part in it, from arrays and tables."""
