"""numba's copy of the tables from which NumPy draws normal numbers."""

from numba.np.random import _constants

ziggurat = (
    *(_constants.ki_double, _constants.wi_double, _constants.fi_double),
    *(_constants.ziggurat_nor_r, _constants.ziggurat_nor_inv_r),
)
