#!/usr/bin/env bash
# Build the Dockerfile's own steps on a debootstrap base, and run a simulated study in the result: read-only,
# with no network, /tmp or HOME, as a user with no account. Needs root, debootstrap and buildah.
# It leaves the image as jpji-bids.tar, for apptainer.sh.
#   image.sh SCRATCH_DIR
set -euo pipefail
top=$(realpath "$(dirname "$0")/../..")
mkdir -p "$1"
scratch=$(realpath "$1")
export BUILDAH_ISOLATION=chroot
store=(buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs)

if ! "${store[@]}" images --quiet localhost/base >/dev/null 2>&1; then
    rm -rf "$scratch/base"
    debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$scratch/base" >/dev/null
    rm -r "$scratch"/base/var/cache/apt/archives
    # pip must trust what this machine trusts.
    cp /etc/ssl/certs/ca-certificates.crt "$scratch/base/etc/ssl/certs/"
    base=$("${store[@]}" from scratch)
    "${store[@]}" add --quiet "$base" "$scratch/base" /
    "${store[@]}" config --env PATH=/usr/local/bin:/usr/bin:/bin "$base"
    "${store[@]}" commit --quiet --rm "$base" localhost/base
fi
"${store[@]}" build --pull-never --build-arg BASE=localhost/base --build-arg FETCH_TEMPLATES=0 --tag jpji-bids "$top"
container=$("${store[@]}" from --pull-never localhost/jpji-bids)
trap '"${store[@]}" rm "$container" >/dev/null' EXIT
root=$("${store[@]}" mount "$container")
mapfile -t environment < <("${store[@]}" inspect --format '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' "$container" | grep .)
mapfile -t entry < <("${store[@]}" inspect --format '{{range .OCIv1.Config.Entrypoint}}{{println .}}{{end}}' "$container" | grep .)
du -sm "$root" "$root/opt/jpji-bids"

rm -rf "$scratch/study" "$scratch/output"
install -d -o 4321 "$scratch/study" "$scratch/output"
mkdir -p "$root/data" "$root/out"

# confined WRITABLE COMMAND...: the study is /data, and WRITABLE, as /out, is all that can be written.
confined() {
    # shellcheck disable=SC2016
    unshare --net --mount bash -ec '
        root=$1 study=$2 writable=$3 && shift 3
        mount --bind -o ro "$root" "$root"
        mount --bind -o ro "$study" "$root/data"
        mount --bind "$writable" "$root/out"
        mount -t proc proc "$root/proc"
        exec chroot --userspec=4321:4321 "$root" env -i "$@"
    ' confined "$root" "$scratch/study" "$1" "${environment[@]}" HOME=/absent "${@:2}"
}

if confined "$scratch/output" touch /tmp/probe 2>/dev/null; then
    echo "/tmp is writable, so this check would prove nothing." >&2
    exit 1
fi
confined "$scratch/study" jpji-simulate /out --task
for level in participant group; do
    confined "$scratch/output" "${entry[@]}" /data /out "$level" --group-column group --figures
done
confined "$scratch/output" jpji-simulate /data --compare /out
confined "$scratch/output" python3 -c 'import jpji_bids.parallel.dask_pool'
ls "$scratch"/output/group/*_report.html "$scratch"/output/group/figures/*.pdf

rm -f "$scratch/jpji-bids.tar"
"${store[@]}" push --quiet localhost/jpji-bids "docker-archive:$scratch/jpji-bids.tar:jpji-bids:latest"
