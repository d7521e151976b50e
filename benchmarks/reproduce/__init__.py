"""The paper's simulation experiments (section III.B), for every method. See docs/reproduction.md."""
