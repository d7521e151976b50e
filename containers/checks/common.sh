# shellcheck shell=bash
# Shared by the checks that start servers. These listen only in network namespaces that end with the check.
scratch=$(mktemp -d)
namespaces=()

finish() {
    local status=$? name
    for name in "${namespaces[@]}"; do
        ip netns pids "$name" | xargs -r kill -KILL 2>/dev/null || true
        ip netns delete "$name"
    done
    wait 2>/dev/null
    ((status == 0)) || find "$scratch" -name '*.log' -exec tail -n 20 {} +
    rm -rf "$scratch"
}
trap finish EXIT
cd "$scratch" || exit

# new_host NAME, and then: on NAME COMMAND...
new_host() {
    ip netns add "jpji-$$-$1"
    namespaces+=("jpji-$$-$1")
    on "$1" ip link set lo up
}
on() { nsenter "--net=/run/netns/jpji-$$-$1" "${@:2}"; }

# await COMMAND...: until it succeeds, for at most about five minutes.
await() {
    for _ in {1..1500}; do
        "$@" && return
        sleep 0.2
    done
    echo "Gave up waiting for: $*" >&2
    return 1
}
