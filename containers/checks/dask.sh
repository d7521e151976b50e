#!/usr/bin/env bash
# Dask across network namespaces: the first worker dies, and late ones must finish the group level with the
# results of one machine. Needs root, iproute2, and jpji-bids and dask on the PATH.
#   dask.sh [--long]          also the participant level on Dask, a pulled cable, and a scheduler that dies
set -euo pipefail
# shellcheck source=containers/checks/common.sh
source "$(dirname "$0")/common.sh"
export DASK_TEMPORARY_DIRECTORY=$scratch OPENBLAS_NUM_THREADS=1
long=${1-} scheduler=tcp://192.0.2.1:8786
[[ -z $long ]] || export DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=30s

new_host first
on first ip link add switch up type bridge
on first ip address add 192.0.2.1/24 dev switch
on first dask scheduler --host 192.0.2.1 --no-dashboard --pid-file scheduler.pid &>scheduler.log &

start_worker() {
    new_host "$1"
    on first ip link add "to$1" up master switch type veth peer name cable netns "jpji-$$-$1"
    on "$1" ip address add "192.0.2.$1/24" dev cable
    on "$1" ip link set cable up
    on "$1" dask worker "$scheduler" --host "192.0.2.$1" --nthreads 1 --no-nanny --no-dashboard \
        --pid-file "$1.pid" &>"worker-$1.log" &
}
app() { on first timeout 600 jpji-bids study "$@" --group-column group --n-permutations 199 --nprocs 1; }
says() { await grep -qs "$1" app.log; }

start_worker 2
jpji-simulate study --participants 18 --voxel-size 12 --volumes 60 --snr-db 10 --task &>study.log
app local participant &>local.log
if [[ -n $long ]]; then app remote participant --scheduler "$scheduler" &>app.log; else cp -r local remote; fi
rm -f app.log
app local group &>>local.log &
locally=$!
app remote group --scheduler "$scheduler" &>app.log &
remotely=$!

says "Dask workers: 1"
kill -KILL "$(cat 2.pid)"
says "All Dask workers are gone"
start_worker 3
start_worker 4
if [[ -n $long ]]; then
    says "The maps to test"
    sleep 0.5
    on 3 ip link set cable down
fi
wait "$locally"
wait "$remotely"
grep Dask app.log
for table in local/group/*.tsv; do cmp "$table" "remote/${table#local/}"; done

if [[ -n $long ]]; then
    rm app.log
    app remote group --scheduler "$scheduler" --random-seed 1 &>app.log &
    says "Dask workers"
    kill -KILL "$(cat scheduler.pid)"
    wait $! || true
    grep "Error: The Dask scheduler at $scheduler was lost" app.log
fi
echo "Dask: passed."
