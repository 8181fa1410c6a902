#!/usr/bin/env bash
# A cluster of four hosts, each a network namespace with two workers. One host's
# packets are dropped while products run. Needs Linux, root and iproute2, and the
# project's environment on PATH. Nothing outside its own namespaces is touched.
set -euo pipefail
cd "$(dirname "$0")/.."
export PYTHONPATH=$PWD DASK_LOGGING__DISTRIBUTED=error OPENBLAS_NUM_THREADS=1

hub=cpcode-$$-hub
scheduler=tcp://10.77.0.254:8786
spaces=()
pids=()

clean_up() {
    kill -KILL "${pids[@]}" 2>/dev/null || true
    wait 2>/dev/null || true
    for space in "${spaces[@]}"; do ip netns delete "$space"; done
}
trap clean_up EXIT

add_space() {
    ip netns add "$1"
    spaces+=("$1")
    ip -n "$1" link set lo up
}

add_space "$hub"
ip -n "$hub" link add switch type bridge
ip -n "$hub" address add 10.77.0.254/24 dev switch
ip -n "$hub" link set switch up
ip netns exec "$hub" dask scheduler --host 10.77.0.254 --no-dashboard \
    --dashboard-address 127.0.0.1:0 &
pids+=($!)

for host in 1 2 3 4; do
    space=cpcode-$$-$host
    add_space "$space"
    ip -n "$hub" link add "port$host" type veth peer name eth0 netns "$space"
    ip -n "$hub" link set "port$host" master switch up
    ip -n "$space" address add "10.77.0.$host/24" dev eth0
    ip -n "$space" link set eth0 up
    for worker in a b; do
        ip netns exec "$space" dask worker "$scheduler" --host "10.77.0.$host" \
            --name "$host$worker" --nthreads 1 --no-nanny --no-dashboard &
        pids+=($!)
    done
done

# Host 3 holds two shares, and host 4 has the spares. Off the bridge, a port
# stays up and drops everything.
ip netns exec "$hub" python -m benchmarks.partition "$scheduler" \
    "ip link set port3 nomaster" "$@"
