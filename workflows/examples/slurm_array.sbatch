#!/usr/bin/env bash
#SBATCH --job-name=antipodal
#SBATCH --cpus-per-task=2
#SBATCH --mem=1500M
#SBATCH --time=00:10:00
#
# One array task for each session of a BIDS study, or for each participant if it has no
# sessions. With 40 of them:
#   sbatch --array=0-39 slurm_array.sbatch IN OUT [more dipy_fit_antipodal options]
# Submit it again to fit only those that are missing. When all are done, compare them:
#   dipy_fit_antipodal IN --bids --out_dir OUT --skip_existing --out_summary summary.tsv
# IN may also hold plain folders, IN/<subject>/dwi.nii.gz.
set -euo pipefail
shopt -s nullglob
in=${1:?usage: slurm_array.sbatch IN OUT [options]}
out=${2:?usage: slurm_array.sbatch IN OUT [options]}

tasks=("$in"/sub-*/dwi "$in"/sub-*/ses-*/dwi "$in"/*/dwi.nii.gz)
task=${tasks[SLURM_ARRAY_TASK_ID]:?there are more array tasks than sessions}
IFS=/ read -r subject next _ <<<"${task#"$in"/}"

case $next in
  dwi) scans=("$in" --bids --participant_label "$subject") ;;
  ses-*) scans=("$in" --bids --participant_label "$subject" --session_id "$next") ;;
  *) scans=("$task") out=$out/$subject ;;
esac

dipy_fit_antipodal "${scans[@]}" --out_dir "$out" --skip_existing \
  --num_threads "${SLURM_CPUS_PER_TASK:-1}" --max_memory 1G "${@:3}"
