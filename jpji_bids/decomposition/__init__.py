"""The mathematics of the decomposition, over arrays: no files, BIDS or options."""

# Here, so that the command line can list them without loading NumPy.
ORDER_METHODS = ("er-fm", "er-ar", "bic", "aic", "kic", "mdl")
ALGORITHMS = ("jpji", "jpji-paper", "ji-thica", "cobe", "cnfe", "jive")
