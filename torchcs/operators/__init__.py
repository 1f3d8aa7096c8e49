"""Linear maps: stored matrices, and transforms and instruments that store none."""

from torchcs.operators.base import Operator
from torchcs.operators.combined import Adjoint, Compose, Stack
from torchcs.operators.convert import as_operator
from torchcs.operators.convolution import Convolution
from torchcs.operators.dense import Dense
from torchcs.operators.filter_bank import FilterBank
from torchcs.operators.functions import FunctionPair, check_adjoint
from torchcs.operators.gabor import Gabor
from torchcs.operators.mri import MRI
from torchcs.operators.newton_schulz import NewtonSchulz
from torchcs.operators.nonuniform import NonuniformFFT
from torchcs.operators.radon import Radon
from torchcs.operators.sparse import Sparse
from torchcs.operators.transforms import DCT, FFT, Identity, Transform
from torchcs.operators.wavelets import Daubechies, Haar

__all__ = [
    "DCT",
    "FFT",
    "MRI",
    "Adjoint",
    "Compose",
    "Convolution",
    "Daubechies",
    "Dense",
    "FilterBank",
    "FunctionPair",
    "Gabor",
    "Haar",
    "Identity",
    "NewtonSchulz",
    "NonuniformFFT",
    "Operator",
    "Radon",
    "Sparse",
    "Stack",
    "Transform",
    "as_operator",
    "check_adjoint",
]
