#!/usr/bin/env bash
# Run a command beside a SLURM cluster of two nodes, which lasts as long as the command. `make test-slurm` uses this.
#
# The cluster has namespaces of its own. Its network is a loopback device that nothing else can reach, its host names
# are known to it alone, and the kernel ends all of its processes when this script ends.
set -euo pipefail

fail() {
    echo "error: $1" >&2
    exit 2
}

if [ "${1:-}" != --inside ]; then
    [ "$(id -u)" = 0 ] || fail "the test cluster needs root, for its namespaces and SLURM's daemons"
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v "$program" > /dev/null ||
            fail "$program is missing; on Debian, run apt-get install slurm-wlm munge iproute2"
    done
    home=$(mktemp -d)
    trap 'rm -rf "$home"' EXIT
    unshare --net --uts --mount --pid --mount-proc --kill-child bash "$0" --inside "$home" "$@"
    exit
fi
home=$2
shift 2

hostname head
echo "127.0.0.1 localhost head node1 node2" > "$home/hosts"
mount --bind "$home/hosts" /etc/hosts
ip link set lo up
# glibc resolves no name for SLURM while 127.0.0.1 is the machine's only address.
ip address add 127.0.0.2/8 dev lo

export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" << END
ClusterName=qdot
SlurmctldHost=head
SlurmUser=root
MailProg=/bin/true
# A requeued job waits for its old credential to expire, which by default takes two minutes.
AuthInfo=socket=$home/munge.socket,cred_expire=10
SchedulerParameters=sched_interval=2
# The tests ask about jobs that have ended, and there is no accounting.
MinJobAge=3600

StateSaveLocation=$home/state
SlurmctldPidFile=$home/head.pid
SlurmctldLogFile=$home/head.log
SlurmdSpoolDir=$home/%n
SlurmdPidFile=$home/%n.pid
SlurmdLogFile=$home/%n.log

# Both nodes are this machine, so they need no control groups, and claim CPUs that it may not have.
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
NodeName=node[1-2] NodeHostname=head Port=[7001-7002] CPUs=4
PartitionName=all Nodes=ALL Default=YES
END

mkdir "$home"/{state,node1,node2}
(umask 077 && head -c 128 /dev/urandom > "$home/munge.key")
munged --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munge.pid" --log-file="$home/munge.log" --seed-file="$home/munge.seed"
slurmctld
slurmd -N node1
slurmd -N node2
if ! timeout 60 srun --quiet --nodes=2 true; then
    tail "$home"/*.log >&2
    fail "the test cluster runs no job; the ends of its logs are above"
fi

# The tests submit jobs only where this variable is set, and so never to a cluster that people use.
# This shell stays as the namespace's first process, which must collect the daemons' orphans.
QDOT_TEST_SLURM_CONF=$SLURM_CONF "$@"
exit
