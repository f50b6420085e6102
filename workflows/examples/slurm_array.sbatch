#!/usr/bin/env bash
#SBATCH --job-name=antipodal
#SBATCH --cpus-per-task=2
#SBATCH --mem=1500M
#SBATCH --time=00:30:00
#
# One array task for each participant of a BIDS study, and then one job for the group.
# With 40 participants, and the same dipy_fit_antipodal options in both lines:
#   job=$(sbatch --parsable --array=0-39 slurm_array.sbatch IN OUT [options])
#   sbatch --dependency=afterany:$job slurm_array.sbatch IN OUT [options]
# Submit both again to fit only what is missing.
set -euo pipefail
shopt -s nullglob
in=${1:?usage: slurm_array.sbatch IN OUT [options]}
out=${2:?usage: slurm_array.sbatch IN OUT [options]}

if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
  participants=("$in"/sub-*/)
  folder=${participants[SLURM_ARRAY_TASK_ID]:?there are more tasks than participants}
  level=(participant --participant_label "$(basename "$folder")")
else
  level=(group)
fi

dipy_fit_antipodal "$in" "$out" "${level[@]}" --skip_existing \
  --num_threads "${SLURM_CPUS_PER_TASK:-1}" --max_memory 1G "${@:3}"
