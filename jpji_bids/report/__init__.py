"""HTML pages that work offline, made from the files that the two levels wrote."""
