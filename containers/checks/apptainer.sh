#!/usr/bin/env bash
# Build a SIF by the documented recipe, and run a simulated study with a clean environment, read-only input and
# no home: from the SIF without privileges, and from a sandbox folder as an ordinary user. Needs root, apptainer,
# and the jpji-bids.tar that image.sh or `docker save` left in SCRATCH_DIR.
#   apptainer.sh SCRATCH_DIR
set -euo pipefail
recipe=$(realpath "$(dirname "$0")/../Apptainer.def")
cd "$1"
export APPTAINER_TMPDIR=$PWD APPTAINER_DISABLE_CACHE=1
# The build's own test would ask for all of root's capabilities, which a virtual machine may lack.
apptainer --quiet build --force --notest jpji-bids.sif "$recipe"
apptainer test --no-privs jpji-bids.sif
# So would unpacking the SIF, so the sandbox comes from the recipe too.
apptainer --quiet build --force --notest --sandbox sandbox "$recipe"
du -sm jpji-bids.sif

# The host's Python settings must not reach the app.
mkdir -p poison && echo 'raise SystemExit("The host has leaked into the container.")' >poison/numpy.py
export PYTHONPATH=$PWD/poison
isolated=(--cleanenv --no-home --no-mount cwd --no-privs --bind "$PWD/poison")

# analyse IMAGE OWNER [COMMAND THAT CHANGES THE USER...]
analyse() {
    local image=$PWD/$1 work=$PWD/by-$2 apptainer=("${@:3}" apptainer)
    rm -rf "$work"
    install -d -o "$2" "$work" "$work/study" "$work/output" "$work/tmp"
    local -x APPTAINER_TMPDIR=$work/tmp APPTAINER_CONFIGDIR=$work/tmp
    local binds=(--bind "$work/study:/data:ro" --bind "$work/output:/out")
    "${apptainer[@]}" exec "${isolated[@]}" --bind "$work/study:/data" "$image" jpji-simulate /data --task --voxel-size 8
    if "${apptainer[@]}" exec "${isolated[@]}" "${binds[@]}" "$image" touch /data/probe 2>/dev/null; then
        echo "The input is writable, so this check would prove nothing." >&2
        exit 1
    fi
    for level in participant group; do
        "${apptainer[@]}" run "${isolated[@]}" "${binds[@]}" "$image" /data /out "$level" --group-column group
    done
    "${apptainer[@]}" exec "${isolated[@]}" "${binds[@]}" "$image" jpji-simulate /data --compare /out | tee "$work/score"
    grep -q "exactly their true participants: 100%" "$work/score"
}

analyse jpji-bids.sif root
analyse sandbox nobody setpriv --reuid=nobody --regid=nogroup --clear-groups
cmp by-{root,nobody}/output/group/*_tests.tsv
echo "Apptainer: passed."
