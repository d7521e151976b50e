"""The stages of the two levels. Each joins files and options to the mathematics below it."""
