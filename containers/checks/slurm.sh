#!/usr/bin/env bash
# Start a one-node SLURM cluster on loopback, and send a simulated study through slurm.sh. Needs root, iproute2,
# munge, slurmctld, slurmd, slurm-client, and jpji-bids on the PATH.
#   slurm.sh                  quick: a stand-in for apptainer runs the installed app
#   slurm.sh IMAGE PYTHON     with apptainer; then the manual's dask-jobqueue example, by that Python
set -euo pipefail
here=$(realpath "$(dirname "$0")") image=${1:+$(realpath "$1")} python=${2-}
# shellcheck source=containers/checks/common.sh
source "$(dirname "$0")/common.sh"

new_host node
# SLURM resolves no address, not even loopback's, on a machine without another.
on node ip link add unused type veth peer name unplugged
on node ip address add 192.0.2.1/32 dev unused
mkdir state spool bin
head -c 128 /dev/urandom >munge.key && chmod 600 munge.key
# The jobs are root's, and Apptainer would ask for all of root's capabilities, which a virtual machine may lack.
export SLURM_CONF=$scratch/slurm.conf APPTAINER_NO_PRIVS=1
cat >"$SLURM_CONF" <<EOF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MaxArraySize=2
NodeName=node NodeAddr=127.0.0.1 NodeHostname=localhost CPUs=2 RealMemory=16000
PartitionName=closed Nodes=node Default=YES State=INACTIVE
PartitionName=open Nodes=node
EOF
on node munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" &>munged.log &
await test -S munge.socket
on node slurmctld -D &>slurmctld.log &
on node slurmd -D -N node &>slurmd.log &
is_idle() { [[ $(on node sinfo --noheader --partition=open --format=%T) == idle ]]; }
is_done() { [[ $(on node squeue --noheader | wc -l) == 0 ]]; }

if [[ -z $image ]]; then
    cat >bin/apptainer <<'EOF'
#!/usr/bin/env bash
declare -A outside
shift 2
while [[ $1 == --bind ]]; do IFS=: read -r path inside _ <<<"$2" && outside[$inside]=$path && shift 2; done
for word in "${@:2}"; do words+=("${outside[$word]-$word}"); done
exec jpji-bids "${words[@]}"
EOF
    chmod +x bin/apptainer
    PATH=$scratch/bin:$PATH
fi

# Five participants for an array of two tasks. The first has no run.
jpji-simulate fmriprep --participants 4 --voxel-size 12 --volumes 60 --snr-db 10 --partial &>study.log
mkdir -p fmriprep/sub-00/anat
await is_idle
submit() {
    on node "$here/../slurm.sh" "${image:-absent.sif}" fmriprep fmriprep "$@" --partition open --account lab \
        --mem 1500 --time 9 --group-mem 2000 --group-cpus 2 --group-time 11 --n-permutations 99
}
datasets_in() { cut -f 2 "$1"/group/*_datasets.tsv | tail -n +2 | xargs; }
submit by-slurm --group-column group
on node squeue --noheader --states=all --format='%j %P %a %l %m' | sort -u |
    diff - <(printf '%s\n' "jpji-group open lab 11:00 2000M" "jpji-participant open lab 9:00 1500M")
await is_done
grep "sub-00 is left out" by-slurm/logs/participant-0.log
grep "The group level is done" by-slurm/logs/group.log
[[ $(datasets_in by-slurm) == "sub-01 sub-02 sub-03 sub-04" ]]

if [[ -n $image ]]; then
    submit chosen --participant-label 02 sub-04
    await is_done
    [[ $(datasets_in chosen) == "sub-02 sub-04" && ! -e chosen/sub-01 ]]

    # A participant who fails must stop the group job.
    cp -r fmriprep whole
    truncate --size 2000 fmriprep/sub-03/func/*_bold.nii.gz
    submit broken
    await is_done
    [[ -e broken/sub-04 && ! -e broken/logs/group.log ]]
    rm -r fmriprep && mv whole fmriprep

    # The example as it is printed, but for its sizes and paths.
    # shellcheck disable=SC2016
    sed -n '/^```python/,/^```$/{/```/!p}' "$here/../../docs/deployment.md" |
        sed "s|/project|$scratch|g; s|jpji-bids.sif|$image|; s/cores=8/cores=1/; s/32GB/2GB/; s/jobs=10/jobs=2/" >example.py
    DASK_JOBQUEUE__SLURM__QUEUE=open DASK_JOBQUEUE__SLURM__INTERFACE=lo on node "$python" example.py
    cmp {by-slurm,jpji}/group/*_sources.tsv
    await is_done
fi
echo "SLURM: passed."
