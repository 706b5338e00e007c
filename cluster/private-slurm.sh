#!/bin/bash
# Run a command with a single-node Slurm of its own, to test the scripts in this folder:
#
#   private-slurm.sh COMMAND [ARGUMENTS]
#
# It needs root, and Debian's slurm-wlm, munge and iproute2. The daemons live in new network and
# process namespaces: nothing outside can reach them, and they end with the command.
set -euo pipefail

if (($# == 0)); then
    echo "Usage: private-slurm.sh COMMAND [ARGUMENTS]" >&2
    exit 2
fi
if (($$ != 1)) || [[ $1 != --inside ]]; then
    exec unshare --net --uts --pid --mount-proc --kill-child bash "$0" --inside "$@"
fi
shift

mount -t tmpfs -o mode=755 none /run
state=/run/slurm
mkdir -p "$state/control" "$state/node" /run/munge
hostname localhost
ip link set lo up
# Slurm resolves no name on a host whose only address is the loopback one.
ip link add stub type veth peer name stub-peer
ip address add 192.0.2.1/32 dev stub
ip link set stub up

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$state/control
SlurmdSpoolDir=$state/node
SlurmctldLogFile=$state/control.log
SlurmdLogFile=$state/node.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=2000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --log-file "$state/munge.log" \
    --seed-file "$state/munge.seed"
slurmctld
slurmd

for _ in {1..150}; do
    if [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; then
        "$@"
        exit
    fi
    sleep 0.2
done
echo "Error: Slurm did not start." >&2
tail "$state"/*.log >&2
exit 1
