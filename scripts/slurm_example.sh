#!/usr/bin/env bash
# Trains across as many allocations as the run needs. From the project's folder:
#   sbatch scripts/slurm_example.sh --config kda_linsimp.json --out /shared/runs/kda_linsimp
# Adapt the sizes, and add your site's partition, account and modules.
#SBATCH --job-name=facet
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# FACET_TRAINER names an installed trainer.
set -euo pipefail

# With these, Open MPI's mpirun gives up a node that is cut off after two minutes, well before the ranks' stall timeout.
export OMPI_MCA_oob_tcp_keepalive_time=60 OMPI_MCA_oob_tcp_keepalive_intvl=10 OMPI_MCA_oob_tcp_keepalive_probes=6

mpirun -n "$SLURM_NTASKS" "${FACET_TRAINER:-build/bin/trainer}" "$@" &
job=$!

# Five minutes before the time is up, Slurm signals this shell. mpirun passes the signal on to every rank, and they
# checkpoint and exit with 0.
out_of_time=false
trap 'out_of_time=true; kill -USR1 "$job"' USR1

# The signal also cuts the first wait short. A failed job is not queued again.
status=0
wait "$job" || status=$?
if $out_of_time; then
  wait "$job"
  scontrol requeue "$SLURM_JOB_ID"
else
  exit "$status"
fi
