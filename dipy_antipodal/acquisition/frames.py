"""The three sets of axes that directions and coefficients can refer to."""

import numpy as np

from dipy_antipodal.messages import AntipodalError, check_choice

FRAMES = ("bvec", "voxel", "world")


def is_flipped(affine: np.ndarray) -> bool:
    """Tell whether FSL's bvec axes have x opposite to the image's first axis."""
    return bool(np.linalg.det(affine[:3, :3]) > 0)


def from_bvec_frame(frame: str, affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal (3, 3) that takes FSL bvecs to `frame`."""
    check_choice("sh_frame", frame, FRAMES)
    if frame == "bvec":
        return np.eye(3)
    linear = np.asarray(affine, dtype=float)[:3, :3]
    lengths = np.linalg.norm(linear, axis=0)
    usable = np.isfinite(linear).all() and lengths.all()
    if not usable or abs(np.linalg.det(linear / lengths)) < 1e-6:
        raise AntipodalError(
            f"The image's affine is singular, so its {frame} axes are undefined."
        )
    to_voxel = np.diag([-1.0 if is_flipped(linear) else 1.0, 1, 1])
    if frame == "voxel":
        return to_voxel
    # The nearest orthogonal matrix, as in MRtrix3: an sform may hold a shear.
    left, _, right = np.linalg.svd(linear / lengths)
    return left @ right @ to_voxel
