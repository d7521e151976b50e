"""What the user brings: runs, confounds, events, participants and atlases. It only reads."""
