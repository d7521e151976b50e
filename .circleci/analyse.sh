#!/usr/bin/env bash
# Both levels on what fetch.py fetched, by subject and by condition.
#   analyse.sh DATA_DIR OUTPUT_DIR COMMAND...
set -euo pipefail
data=$1 output=$2
shift 2

for level in participant group; do
    common=("$level" --group-column group --n-permutations 1000 --figures)
    "$@" "$data" "$output/by-subject" "${common[@]}" --task-contrast "positive_music - tones"
    "$@" "$data" "$output/by-condition" "${common[@]}" --conditions positive_music negative_music --n-components 10
done
