"""Where one of two opposed runs was piled up, lean on the other.

Piled-up signal cannot be told apart again, but the opposed run was stretched there. So
each run is trusted by the square of its stretch, as MRtrix3's ``dwifslpreproc`` does.
"""

import numpy as np

from dipy_antipodal.corrections.prediction import Predictor
from dipy_antipodal.geometry.field import stretches
from dipy_antipodal.geometry.warp import Warp

_ENOUGH = 0.35  # of the trust. A run that has so much stays as it was measured.


class Blender:
    """Mixes each volume with its prediction from the other run.

    `groups` holds the table's rows of each shell and of the b0s, with its predictor.
    """

    def __init__(self, warp: Warp, groups: list[tuple[np.ndarray, Predictor]]) -> None:
        assert warp.field is not None and warp.readouts is not None
        is_positive = warp.readouts > 0
        sides = [is_positive, ~is_positive]
        trust = np.array(
            [
                stretches(warp.field.shifts(warp.readouts[side].mean())).ravel("F") ** 2
                for side in sides
            ]
        )
        self._kept = np.minimum(trust / trust.sum(axis=0) / _ENOUGH, 1)
        self._parts = []
        for rows, predictor in groups:
            for number, side in enumerate(sides):
                own, others = np.flatnonzero(side[rows]), np.flatnonzero(~side[rows])
                # Far fewer directions would predict too little of the anisotropy.
                if len(own) and len(others) >= min(len(own) / 2, 6):
                    weights = [predictor.from_some(i, others) for i in own.tolist()]
                    self._parts.append((number, rows[own], rows[others], weights))

    def blend(self, data: np.ndarray, start: int) -> np.ndarray:
        """Return the voxels (rows, n) from `start` on, with their pile-ups replaced."""
        blended = data.copy()
        for side, own, others, weights in self._parts:
            kept = self._kept[side, start : start + data.shape[1]]
            piled = np.flatnonzero(kept < 1)
            known = data[np.ix_(others, piled)]
            predicted = np.maximum(weights @ known, np.minimum(known.min(axis=0), 0))
            at = np.ix_(own, piled)
            blended[at] = predicted + kept[piled] * (data[at] - predicted)
        return blended
