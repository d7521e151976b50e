#!/usr/bin/env bash
# Run the installed app as `docker run --read-only` would, without building the image: with the Dockerfile's
# environment, no network, and nothing writable but the output. Needs root.
set -euo pipefail
top=$(realpath "$(dirname "$0")/../..")
# shellcheck source=containers/checks/common.sh
source "$top/containers/checks/common.sh"

# The last stage's variables. Its PATH is the image's own.
mapfile -t environment < <(tac "$top/Dockerfile" | sed -n '/^FROM/q; s/^ENV //p' | tr ' ' '\n' | grep -v ^PATH=)

confined() {
    # shellcheck disable=SC2016
    unshare --net --mount bash -ec '
        mount --bind output output
        for folder in . / /tmp /var/tmp /dev/shm; do
            mount -o remount,bind,ro "$(stat --format %m "$folder")"
        done
        exec env -i "$@"
    ' confined PATH="$PATH" HOME=/absent "${environment[@]}" "$@"
}

mkdir output
for folder in . /tmp /var/tmp /dev/shm /; do
    if ! confined test ! -w "$folder"; then
        echo "$folder is writable, so this check would prove nothing." >&2
        exit 1
    fi
done

cores='from jpji_bids.parallel.resources import usable_cores; print(usable_cores(None))'
[[ $(confined python3 -I -c "$cores") == $(python3 -I -c "$cores") ]]

jpji-simulate study --task
for level in participant group; do
    confined python3 -I "$top/run.py" study output "$level" --group-column group --n-permutations 500 --figures \
        2>&1 | tee "$level.log"
done
ls output/group/*_{report,anonymous}.html output/group/figures/*networks_figure.{svg,pdf,png}
# Libraries complain in lines of their own, which lack the app's time stamp.
if grep -v '^\[' ./*.log; then exit 1; fi
