"""The one place that knows SimpleITK. Its world is taken to be RAS+ throughout."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.resampling import Image, inverse
from boldstream.algorithms.errors import InputError


@cache
def library() -> Any:
    try:
        import SimpleITK
    except ImportError:
        raise InputError(
            'anatomy needs SimpleITK: in boldstream\'s folder, run pip install ".[anatomy]"'
        ) from None
    itk: Any = SimpleITK
    # One thread gives the same result each time, and leaves a core to the volumes.
    itk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    itk.ProcessObject.SetGlobalWarningDisplay(False)
    return itk


def mutual_information_fit(
    fixed: Image, mask: Image, moving: Image, start: F64, rigid: bool, samples: int, step: float
) -> tuple[F64, float]:
    """The matrix from the fixed world to the moving one, and the mutual information there.

    The search begins at ``start``, with moves of ``step`` mm. A fit that leaves the image gets 0.
    """
    itk, centre = library(), mask.places().mean(axis=0)
    transform = itk.Euler3DTransform() if rigid else itk.AffineTransform(3)
    transform.SetCenter(centre.tolist())
    method = itk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricFixedMask(itk.Cast(_image(mask), itk.sitkUInt8))
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(min(samples / np.count_nonzero(mask.data), 1.0), 1)
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricUseMovingImageGradientFilter(False)
    method.SetInterpolator(itk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(step, step / 100, 120, 0.7, 1e-9)
    # So that a step of 1 in any parameter moves the cortex by about 1 mm.
    method.SetOptimizerScales([60.0**2] * (3 if rigid else 9) + [1.0] * 3)
    method.SetInitialTransform(transform, inPlace=True)
    try:
        method.Execute(_image(fixed), _image(Image(moving.data, inverse(start) @ moving.affine)))
    except RuntimeError:
        return start, 0.0
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = transform.GetTranslation() + centre - matrix[:3, :3] @ centre
    return start @ matrix, -float(method.GetMetricValue())


def demons(fixed: Image, moving: F32, levels: Sequence[tuple[int, int]], sigma: float) -> F32:
    """Displacements ``[x, y, z, 3]`` in mm, between like images on one grid along the axes.

    Each level is a factor by which to shrink them, and a number of iterations.
    """
    itk, field = library(), None
    pair = [_image(fixed), _image(Image(moving, fixed.affine))]
    for factor, iterations in levels:
        small = [itk.BinShrink(each, [factor] * 3) for each in pair]
        solver = itk.FastSymmetricForcesDemonsRegistrationFilter()
        solver.SetNumberOfIterations(iterations)
        solver.SetMaximumRMSError(0.0)
        solver.SetStandardDeviations(sigma)
        field = solver.Execute(*small, *([] if field is None else [_regrid(field, small[0])]))
    shifts = itk.GetArrayFromImage(_regrid(field, pair[0]))
    return np.asarray(shifts.transpose(2, 1, 0, 3), np.float32)


def _regrid(field: Any, like: Any) -> Any:
    itk = library()
    return itk.Resample(field, like, itk.Transform(), itk.sitkLinear, 0.0, field.GetPixelID(), True)


def _image(image: Image) -> Any:
    made = library().GetImageFromArray(np.ascontiguousarray(image.data.T, np.float32))
    made.SetSpacing(image.sizes.tolist())
    made.SetOrigin(image.affine[:3, 3].tolist())
    made.SetDirection((image.affine[:3, :3] / image.sizes).ravel().tolist())
    return made
