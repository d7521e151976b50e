#!/usr/bin/env bash
# Submit an array job with one task for each participant, then the group job.
#   slurm.sh jpji-bids.sif FMRIPREP_DIR RAW_DIR OUTPUT_DIR [OPTION...]
set -euo pipefail
image=$(realpath "$1") fmriprep=$(realpath "$2") raw=$(realpath "$3")
mkdir -p "$4/logs"
output=$(realpath "$4")
shift 4

participants=()
for folder in "$fmriprep"/sub-*/; do participants+=("$(basename "$folder")"); done

# Prints a job script that runs one level; the last argument is left for the job's shell to expand.
job_script() {
    local level=$1 cores=$2 megabytes=$3 last=$4
    shift 4
    echo '#!/bin/bash'
    declare -p participants
    printf '%q ' apptainer run --cleanenv --bind "$fmriprep:/data:ro" --bind "$raw:/raw:ro" \
        --bind "$output:/out" "$image" /data /out "$level" --raw-dir /raw \
        --nprocs "$cores" --mem-mb "$megabytes" "$@"
    echo "$last"
}

# shellcheck disable=SC2016
array=$(job_script participant 1 8000 '--participant-label "${participants[SLURM_ARRAY_TASK_ID]}"' "$@" |
    sbatch --parsable --array="0-$((${#participants[@]} - 1))" --cpus-per-task=1 --mem=8000 --time=0:30:00 \
        --output="$output/logs/participant-%a.log")
job_script group 8 16000 '' "$@" |
    sbatch --dependency="afterok:${array%%;*}" --cpus-per-task=8 --mem=16000 --time=4:00:00 \
        --output="$output/logs/group.log"
