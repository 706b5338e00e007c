#!/bin/bash
# Run one pcdist command on a Dask cluster inside one Slurm allocation, a worker in each task:
#
#   sbatch --ntasks 64 --mem-per-cpu 4G --time 2:00:00 allocation.sbatch select DATA [FLAGS]
#
# Submit from a folder that all nodes share, with pcdist and dask on the PATH.
# PCDIST_INTERFACE names the network to use, such as ib0. The default is the node's host name.
#
#SBATCH --job-name pcdist
#SBATCH --ntasks 4
#SBATCH --signal B:TERM@30
set -euo pipefail

if (($# < 2)) || [[ -z ${SLURM_JOB_ID:-} ]]; then
    echo "Usage: sbatch [SLURM FLAGS] allocation.sbatch COMMAND DATA [FLAGS]" >&2
    exit 2
fi

run=$(mktemp -d "$PWD/.pcdist-$SLURM_JOB_ID-XXXXXX")
finish() {
    local running
    mapfile -t running < <(jobs -p)
    ((${#running[@]} == 0)) || kill "${running[@]}" 2>/dev/null || true
    rm -rf "$run"
}
trap finish EXIT

# Whoever reaches a Dask port can run code as its owner, so the job gets a key of its own.
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=pcdist -days 365 \
    -keyout "$run/key.pem" -out "$run/cert.pem" 2>/dev/null ||
    { echo "Error: openssl could not make the job's TLS key. Is it on the PATH?" >&2; exit 2; }
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$run/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$run/key.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$run/cert.pem"
done
# The memory manager would take the shared context from a worker that is idle for a moment.
export DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START=False
export DASK_LOGGING__DISTRIBUTED="${DASK_LOGGING__DISTRIBUTED:-error}"

threads=${SLURM_CPUS_PER_TASK:-1}
memory=auto
if ((${SLURM_MEM_PER_CPU:-0} > 0)); then
    memory=$((SLURM_MEM_PER_CPU * threads))MiB
elif ((${SLURM_MEM_PER_NODE:-0} > 0)); then
    memory=$((SLURM_MEM_PER_NODE * threads / SLURM_CPUS_ON_NODE))MiB
fi
both=(--scheduler-file "$run/scheduler.json" --protocol tls)
scheduler=(--host "$(hostname)")
if [[ -n ${PCDIST_INTERFACE:-} ]]; then
    both+=(--interface "$PCDIST_INTERFACE")
    scheduler=()
fi

dask scheduler "${both[@]}" "${scheduler[@]}" --port 0 --dashboard-address 127.0.0.1:8787 >&2 &
echo "The dashboard is at http://127.0.0.1:8787/status on $(hostname)." >&2

# A lost worker or node must not end the others.
srun --cpus-per-task "$threads" --kill-on-bad-exit=0 --wait 0 --no-kill \
    dask worker "${both[@]}" --nthreads "$threads" --memory-limit "$memory" \
    --no-dashboard --dashboard-address 127.0.0.1:0 >&2 &

pcdist "$1" --scheduler-file "$run/scheduler.json" --worker-timeout 300 "${@:2}" &
client=$!
trap 'kill "$client" 2>/dev/null || true' TERM INT
# A signal ends `wait` early, while the client still prints what it has.
while status=0; wait "$client" || status=$?; kill -0 "$client" 2>/dev/null; do :; done
exit "$status"
