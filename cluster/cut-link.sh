#!/bin/bash
# Run `pcdist select` across three hosts, and cut one worker's link while it has work in hand:
#
#   cut-link.sh read|search DATA [FLAGS]
#
# It needs root and iproute2. The hosts are network namespaces on a bridge, inside new network and
# process namespaces: nothing outside can reach them, and they end with the run. It fails if the
# run ends before the cut.
set -euo pipefail

if (($$ != 1)) || [[ ${1:-} != --inside ]]; then
    if (($# < 2)) || [[ $1 != read && $1 != search ]]; then
        echo "Usage: cut-link.sh read|search DATA [FLAGS]" >&2
        exit 2
    fi
    exec unshare --net --pid --mount-proc --kill-child bash "$0" --inside "$@"
fi
stage=$2
shift 2

mount -t tmpfs none /run
export DASK_TEMPORARY_DIRECTORY=/run DASK_LOGGING__DISTRIBUTED=error
ip link set lo up
ip link add switch type bridge
ip address add 192.0.2.1/24 dev switch
ip link set switch up
scheduler=tcp://192.0.2.1:8786
quiet=(--no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler --host 192.0.2.1 "${quiet[@]}" >/run/scheduler.log 2>&1 &

for host in 2 3; do
    ip netns add "host$host"
    ip link add "link$host" type veth peer name eth0 netns "host$host"
    ip link set "link$host" master switch up
    ip -n "host$host" address add "192.0.2.$host/24" dev eth0
    ip -n "host$host" link set eth0 up
    ip -n "host$host" link set lo up
    ip netns exec "host$host" dask worker "$scheduler" --host "192.0.2.$host" --nthreads 1 \
        --no-nanny "${quiet[@]}" >"/run/host$host.log" 2>&1 &
done
python -c 'import sys, distributed
with distributed.Client(sys.argv[1]) as client:
    client.wait_for_workers(2, timeout=60)' "$scheduler"

python - "$scheduler" "$stage" <<'PYTHON' &
import subprocess, sys, time
import distributed

task = {"read": "read-", "search": "run_batch-"}[sys.argv[2]]
with distributed.Client(sys.argv[1]) as client:
    (victim,) = (worker for worker in client.nthreads() if "192.0.2.3" in worker)
    open("/run/watching", "w").close()
    while task not in str(client.processing([victim])):
        time.sleep(0.01)
    # Off the bridge, the host's packets vanish and neither end is told.
    subprocess.run(["ip", "link", "set", "link3", "nomaster"], check=True)
    open("/run/cut", "w").close()
    print(f"Cut the link of {victim}.", file=sys.stderr)
PYTHON
cutter=$!
while [[ ! -e /run/watching ]]; do
    kill -0 "$cutter"
    sleep 0.1
done

pcdist select --scheduler "$scheduler" "$@"
if [[ ! -e /run/cut ]]; then
    echo "Error: the run ended before the link was cut. Give it more work." >&2
    exit 1
fi
