"""The two levels, step by step. The whole `Settings` object goes no further down."""
