#!/usr/bin/env bash
set -euo pipefail
usage="Submit an array job for the participants, then the group job.

  slurm.sh IMAGE FMRIPREP_DIR RAW_DIR OUTPUT_DIR [OPTION...]

These options are the script's; all others go to jpji-bids.
  --partition NAME, --account NAME    for both jobs
  --time TIME          of a task of the array, as sbatch takes it (default: 30 minutes a participant)
  --mem MB             of a task (default: 8000)
  --tasks N            the most tasks; each takes several participants if need be (default: SLURM's limit)
  --group-time TIME    (default: 4:00:00)
  --group-mem MB       (default: 16000)
  --group-cpus N       (default: 8)"

refuse() {
    echo "slurm.sh: $1" >&2
    exit 64
}

if (($# < 4)) || [[ $1 == -* ]]; then
    echo "$usage"
    [[ ${1-} == --help ]] && exit 0 || exit 64
fi
image=$(realpath "$1") fmriprep=$(realpath "$2") raw=$(realpath "$3") output=$(realpath -m "$4")
shift 4

time='' mem=8000 tasks=1000000 group_time=4:00:00 group_mem=16000 group_cpus=8
both=(--nodes=1) options=() labels=()
while (($#)); do
    word=$1 name=${1%%=*} && shift
    case ${name//_/-} in
    --partition | --account | --time | --mem | --tasks | --group-time | --group-mem | --group-cpus | --participant-label)
        [[ $word == *=* ]] && set -- "${word#*=}" "$@"
        [[ ${1--} != -* ]] || refuse "$name needs a value."
        name=${name:2} && name=${name//-/_}
        ;;
    *) options+=("$word") && continue ;;
    esac
    case $name in
    partition | account) both+=("--$name=$1") && shift ;;
    participant_label) while [[ ${1--} != -* ]]; do labels+=("sub-${1#sub-}") && shift; done ;;
    *) printf -v "$name" %s "$1" && shift ;;
    esac
done
for name in mem tasks group_mem group_cpus; do
    [[ ${!name} =~ ^[1-9][0-9]*$ ]] || refuse "--${name//_/-} takes a whole number, not ${!name}."
done

participants=()
if ((${#labels[@]})); then
    # Two tasks must not write one participant's files.
    mapfile -t participants < <(printf '%s\n' "${labels[@]}" | sort -u)
else
    for folder in "$fmriprep"/sub-*/; do folder=${folder%/} && participants+=("${folder##*/}"); done
fi
for label in "${participants[@]}"; do
    [[ -d $fmriprep/$label ]] || refuse "$fmriprep has no folder $label: check FMRIPREP_DIR and --participant-label."
done

allowed=$(scontrol show config 2>/dev/null | awk '$1 == "MaxArraySize" { print $3 }') || true
[[ $allowed != 0 ]] || refuse "this cluster allows no array jobs."
for most in "${allowed:-1001}" "${#participants[@]}"; do tasks=$((most < tasks ? most : tasks)); done
each=$(((${#participants[@]} + tasks - 1) / tasks))

# app LEVEL CORES MEGABYTES: prints the command, for a job's script. The app only estimates its memory, hence the margin.
app() {
    # shellcheck disable=SC2016
    printf '%s ' '"$(command -v apptainer || command -v singularity || echo apptainer)"'
    printf '%q ' run --cleanenv --bind "$fmriprep:/data:ro" --bind "$raw:/raw:ro" --bind "$output:/out" \
        "$image" /data /out "$1" --raw-dir /raw --nprocs "$2" --mem-mb "$(($3 * 9 / 10))" ${options[@]+"${options[@]}"}
}

mkdir -p "$output/logs"
array=$(
    sbatch --parsable "${both[@]}" --job-name=jpji-participant --array="0-$((tasks - 1))" --cpus-per-task=1 \
        --mem="$mem" --time="${time:-$((30 * each))}" --output="$output/logs/participant-%a.log" <<EOF
#!/bin/bash
participants=($(printf '%q ' "${participants[@]}"))
status=0
for ((n = SLURM_ARRAY_TASK_ID; n < ${#participants[@]}; n += $tasks)); do
    $(app participant 1 "$mem") --participant-label "\${participants[n]}"
    code=\$?
    # 18: no run is selected. As on one machine, the group level objects only if the participant was named.
    if ((code == 18)); then echo "\${participants[n]} is left out."; elif ((code)); then status=\$code; fi
done
exit \$status
EOF
)
array=${array%%;*}
((${#labels[@]} == 0)) || options+=(--participant-label "${participants[@]}")
if ! sbatch "${both[@]}" --job-name=jpji-group --dependency="afterok:$array" --kill-on-invalid-dep=yes \
    --cpus-per-task="$group_cpus" --mem="$group_mem" --time="$group_time" --output="$output/logs/group.log" <<EOF
#!/bin/bash
$(app group "$group_cpus" "$group_mem")
EOF
then
    scancel "$array"
    refuse "the group job was refused, so the array is cancelled. See --help for its options."
fi
