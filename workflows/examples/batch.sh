#!/usr/bin/env bash
# Fit every IN/<subject>/dwi.nii.gz on this machine. Run it again to resume.
# Usage: batch.sh IN OUT [more dipy_fit_antipodal options]
set -euo pipefail
in=${1:?usage: batch.sh IN OUT [options]}
out=${2:?usage: batch.sh IN OUT [options]}

# The quotes keep the * from the shell. Exit code 3 means that some subjects failed.
dipy_fit_antipodal "$in/*/dwi.nii.gz" --out_dir "$out" \
  --jobs "${JOBS:-2}" --skip_existing --log_file "$out/fit.log" "${@:3}"
