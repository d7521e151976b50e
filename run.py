#!/usr/bin/env python3
"""The BIDS App's entry point: run.py bids_dir output_dir {participant,group} [options]."""

import sys

from jpji_bids.cli import main

if __name__ == "__main__":
    sys.exit(main())
