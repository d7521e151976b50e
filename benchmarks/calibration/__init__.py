"""The family-wise error and the power of the group statistics. See docs/calibration.md."""
