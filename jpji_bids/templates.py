"""The earlier name of `python -m jpji_bids.fetch_atlases`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("jpji_bids.fetch_atlases", run_name="__main__")
