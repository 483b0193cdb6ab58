#!/usr/bin/env bash
# Runs the launcher tests under a real one-node Slurm, and on two hosts that are network namespaces. Arguments go to
# pytest. It needs root, a build with tests, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
# It all happens in namespaces of its own, cut off from any network, so no daemon or network device outlives it.
set -euo pipefail
script="$(realpath "$0")"
cd "$(dirname "$script")/.."

if [[ -z "${FACET_TEST_CLUSTER:-}" ]]; then
  for program in slurmctld slurmd srun munged mpirun ip; do
    command -v "$program" >/dev/null || { echo "$program is missing; see the top of $script" >&2 && exit 2; }
  done
  FACET_TEST_CLUSTER=1 exec unshare --net --uts --pid --fork --kill-child --mount-proc "$script" "$@"
fi

hostname localhost
ip link set lo up
# Open MPI will not start on a host that has only loopback, so this is a wire that leads nowhere.
ip link add near type veth peer name far
ip address add 10.1.0.1/24 dev near
ip link set near up
ip link set far up
mkdir -p /run/netns /run/munge
mount -t tmpfs none /run/netns
mount -t tmpfs -o mode=755 none /run/munge
state="$(mktemp -d)"
trap 'rm -rf "$state"' EXIT

mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --log-file "$state/munge.log" --seed-file "$state/munge.seed"

# The two GPUs are only names for Slurm to hand out, and tasks run them on the simulator.
export SLURM_CONF="$state/slurm.conf"
printf 'Name=gpu File=/dev/%s Flags=nvidia_gpu_env\n' null zero >"$state/gres.conf"
cat >"$SLURM_CONF" <<END
ClusterName=facet
SlurmctldHost=localhost
SlurmUser=root
StateSaveLocation=$state
SlurmdSpoolDir=$state
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
GresTypes=gpu
NodeName=localhost CPUs=8 Gres=gpu:2
PartitionName=all Nodes=localhost Default=YES
END
slurmctld
slurmd
timeout 30 srun true || { cat "$state"/slurm*.log && exit 1; }

.deps/venv/bin/python -m pytest tests/cli/test_launchers.py tests/cli/test_cluster.py "$@"
