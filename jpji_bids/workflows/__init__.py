"""The two levels, in participant.py and group.py, and the steps that they call in order."""
