"""The two levels, each an ordered list of the stages in `stages/`."""
