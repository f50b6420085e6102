"""The brain mask, for Python."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.sequence import announce, run_steps
from dipy_antipodal.corrections.state import Request, State
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.reconst.arrays import serve_image
from dipy_antipodal.scan.scan import Acquisition, Scan


def brain_mask(
    image: SpatialImage | ArrayLike,
    gtab: GradientTable,
    voxel_size: Sequence[float] | None = None,
) -> np.ndarray:
    """Find the brain in a diffusion scan, as ``--mask auto`` does.

    The mask holds the ventricles, the brain stem and the cerebellum, and leaves out the
    scalp and the eyes. A coil's shading does not change it.

    Parameters
    ----------
    image : nibabel image or array_like, shape (x, y, z, n) or (x, y, n)
        The scan. It may be a whole head, a slab or a slice, and may be stripped
        already.
    gtab : GradientTable
        Its table, with n volumes.
    voxel_size : sequence of float, optional
        The voxels' size along each axis. By default it is the image's, and for an array
        the voxels are taken to be cubes.

    Returns
    -------
    ndarray of bool, shape (x, y, z) or (x, y)

    Raises
    ------
    AntipodalError
        If the scan shows no brain.

    Notes
    -----
    The brain is taken to be the body that stays bright under diffusion weighting, less
    whatever only thin bridges join to it. Fluid and lesions that lie against it are
    then added from the b0, and the gaps are closed.

    Examples
    --------
    A bright ball in a dark image is found voxel for voxel.

    >>> import numpy as np
    >>> from dipy_antipodal import antipodal_gradient_table, brain_mask
    >>> gtab = antipodal_gradient_table(4, 1000)
    >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 8
    >>> data = np.where(ball[..., None], 100 * np.exp(-gtab.bvals / 1000), 1.0)
    >>> bool(np.all(brain_mask(data, gtab) == ball))
    True
    """
    table = Table.from_gtab(gtab)
    voxels = serve_image(image, table.n_volumes, None, voxel_size)
    scan = Scan.of_shells(voxels, table, find_shells(table))
    request = Request(corrections=frozenset({"mask"}))
    with Spool(0, Path(tempfile.gettempdir())) as spool:
        state = run_steps(State(scan, Acquisition(), request, spool))
    announce(state.records)
    return state.scan.voxels.mask_image().reshape(voxels.shape)
