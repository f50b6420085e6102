#!/usr/bin/env bash
# What `make demo` runs. Start it in the top folder of the clone, with the package installed.
set -euo pipefail
out=out/demo

step() { printf '\n== %s\n' "$1"; }
show() { echo "\$ $*"; "$@"; }

step "1. Design a scan on the rings: 45 directions, for the 45 coefficients of order 8."
show dipy_gen_antipodal --sh_order_max 8 --bvals 2000 --n_b0 4 \
  --out_dir $out --out_prefix rings --out_plot rings.png --force

step "2. Simulate that scan, fit it with the exact transform, and show the error."
show python workflows/examples/fit_crossing.py $out/rings.bval $out/rings.bvec

step "3. Fit a real scan: the small block of a brain that comes with DIPY."
real=$(python -c "from dipy.data import get_fnames; print(get_fnames(name='small_64D')[0])")
show dipy_fit_antipodal "$real" --smooth joint --spatial \
  --out_fod fod.nii.gz --out_dir $out --force

step "4. Track its fibres with DIPY."
show python workflows/examples/track.py $out/fod.nii.gz $out/tracks.tck
show python workflows/draw_tracts.py $out/tracks.tck $out/tracks.png

step "5. Take a whole head to tracts. This one is simulated on the rings, and shaded by a coil."
head=$out/head
show python workflows/examples/simulate_head.py $out/rings.bval $out/rings.bvec $head --shaded
show dipy_fit_antipodal $head/dwi.nii.gz --preset tracking \
  --out_report report.html --out_dir $head --force
show python workflows/examples/track.py $head/fod.nii.gz $head/tracks.tck --seeds 1000
show python workflows/draw_tracts.py $head/tracks.tck $head/tracks.png --thickness 200

step "Done."
echo "Look at $out/rings.png, $out/tracks.png and $head/tracks.png."
echo "Open $head/report.html in a browser."
echo "To go on, run 'source .venv/bin/activate', and follow docs/tutorials/rings.md."
