#!/usr/bin/env bash
#SBATCH --job-name=antipodal
#SBATCH --cpus-per-task=2
#SBATCH --mem=1500M
#SBATCH --time=00:10:00
#
# One subject for each array task. With 40 subjects:
#   sbatch --array=0-39 slurm_array.sbatch IN OUT [more dipy_fit_antipodal options]
# Submit it again to fit only those that are missing.
set -euo pipefail
in=${1:?usage: slurm_array.sbatch IN OUT [options]}
out=${2:?usage: slurm_array.sbatch IN OUT [options]}

scans=("$in"/*/dwi.nii.gz)
scan=${scans[SLURM_ARRAY_TASK_ID]:?there are fewer subjects than array tasks}
subject=$(basename "$(dirname "$scan")")

dipy_fit_antipodal "$scan" --out_dir "$out/$subject" --skip_existing \
  --num_threads "${SLURM_CPUS_PER_TASK:-1}" --max_memory 1G "${@:3}"
