#!/bin/bash
# A sweep on several machines: sbatch configs/sweep.slurm CONFIG DIR
# Submit it from a shell in which `jaxcs` runs. If it is cut short, submit it again: it goes on.
#SBATCH --job-name=jaxcs-sweep
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
# For GPUs, ask for a task for each: --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=4.

set -euo pipefail
srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    jaxcs sweep "${1:?give the config}" --out "${2:?give the result folder}"
