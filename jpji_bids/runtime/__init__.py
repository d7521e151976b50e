"""What is already done, where work runs, and how much memory it needs. No science."""
