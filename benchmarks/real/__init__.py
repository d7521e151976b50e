"""The manual's figures on real cohorts, which are read from clones and are no part of this project."""
