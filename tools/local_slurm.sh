#!/usr/bin/env bash
# A real two-node Slurm on this machine, for tests. Needs root and Debian's slurm-wlm, munge and iproute2.
#   tools/local_slurm.sh start DIR            DIR must be new
#   tools/local_slurm.sh run DIR COMMAND...   such as sbatch or squeue
#   tools/local_slurm.sh stop DIR
# It lives in a network namespace that has only loopback. Each node has four stand-ins for GPUs, which compute nothing.
# Its nodes are private, as on many sites: only root can `scontrol show node`. Jobs see DIR/hosts as their /etc/hosts.
set -euo pipefail

if [[ $# -lt 2 ]]; then
    sed -n '2,7s/^# //p' "$0" >&2
    exit 2
fi
action=$1 home=$(realpath -m "$2")
shift 2
namespace=poet-slurm-$(cksum <<<"$home" | cut -d' ' -f1)
export SLURM_CONF=$home/slurm.conf
nodes=(n1 n2)

inside() { ip netns exec "$namespace" "$@"; }

configure() {
    local host port=17000 node device
    host=$(hostname -s)
    {
        printf '%s\n' ClusterName=poet "SlurmctldHost=$host(127.0.0.1)" SlurmUser=root MailProg=/bin/true PrivateData=nodes
        printf '%s\n' "AuthInfo=socket=$home/munge.socket,cred_expire=5" # a requeued job waits this long
        printf '%s\n' "StateSaveLocation=$home/state" "SlurmdSpoolDir=$home/spool-%n"
        printf '%s\n' "SlurmctldPidFile=$home/controller.pid" "SlurmctldLogFile=$home/controller.log"
        printf '%s\n' "SlurmdPidFile=$home/%n.pid" "SlurmdLogFile=$home/%n.log"
        # No cgroups, and more cores than the machine has.
        printf '%s\n' ProctrackType=proctrack/linuxproc TaskPlugin=task/none SlurmdParameters=config_overrides
        printf '%s\n' SelectType=select/cons_tres SelectTypeParameters=CR_Core GresTypes=gpu
        printf '%s\n' SchedulerParameters=sched_interval=1,batch_sched_delay=0 ReturnToService=2 KillWait=20
        for node in "${nodes[@]}"; do
            echo "NodeName=$node NodeHostname=$host NodeAddr=127.0.0.1 Port=$((++port)) CPUs=16 Gres=gpu:4"
            mkdir "$home/spool-$node"
        done
        echo "PartitionName=all Nodes=ALL Default=YES State=UP"
    } >"$SLURM_CONF"
    for device in 0 1 2 3; do mknod "$home/gpu$device" c 1 3; done
    echo "Name=gpu File=$home/gpu[0-3]" >"$home/gres.conf"
    cp /etc/hosts "$home/hosts"
    echo CgroupPlugin=cgroup/v1 >"$home/cgroup.conf"
}

start() {
    local node
    mkdir -m 755 "$home" "$home/state"
    configure
    ip netns add "$namespace"
    inside ip link set lo up
    inside ip address add 127.0.0.2/8 dev lo # getaddrinfo wants an address other than 127.0.0.1
    mungekey --create --keyfile="$home/munge.key"
    inside munged --force --socket="$home/munge.socket" --{key-file="$home"/munge.key,pid-file="$home"/munge.pid} \
        --{log-file="$home"/munge.log,seed-file="$home"/munge.seed}
    inside slurmctld -c
    for node in "${nodes[@]}"; do
        # shellcheck disable=SC2016 # the mount is private to the daemon and its jobs
        inside unshare --mount sh -c 'mount --bind "$1" /etc/hosts && exec slurmd -N "$2"' sh "$home/hosts" "$node"
    done
    for _ in {1..60}; do
        [[ $(inside sinfo --noheader --states=idle --format=%D) == "${#nodes[@]}" ]] && return
        sleep 0.5
    done
    echo "error: the nodes did not come up; see the logs in $home" >&2
    return 1
}

stop() {
    # Whatever is in the namespace was started by `start` or `run`.
    ip netns pids "$namespace" | xargs --no-run-if-empty kill -KILL 2>/dev/null || true
    ip netns delete "$namespace"
}

case $action in
    start) start ;;
    stop) stop ;;
    run) exec ip netns exec "$namespace" "$@" ;;
    *) echo "error: '$action' is not start, run or stop" >&2; exit 2 ;;
esac
