"""Iterations: each is a `Layer` that a `Solver` runs and an `Unrolled` trains."""

from torchcs.algorithms.admm_mcp.layer import ADMM
from torchcs.algorithms.admm_mcp.published import PublishedADMM
from torchcs.algorithms.bayesian.amp import AMP
from torchcs.algorithms.bayesian.em_gm_amp import MixtureAMP
from torchcs.algorithms.bayesian.sbl.layer import SBL
from torchcs.algorithms.bayesian.vamp.layer import VAMP
from torchcs.algorithms.convex.basis_pursuit import BasisPursuit
from torchcs.algorithms.convex.matched_admm import MatchedADMM
from torchcs.algorithms.convex.newton import NewtonLasso
from torchcs.algorithms.convex.proximal_gradient import ProximalGradient
from torchcs.algorithms.greedy.cosamp import CoSaMP
from torchcs.algorithms.greedy.htp import HTP
from torchcs.algorithms.greedy.matching_pursuit import MatchingPursuit
from torchcs.algorithms.greedy.promp import PreprojectedPursuit
from torchcs.algorithms.ipp.layer import IPP
from torchcs.algorithms.ipp.published import PublishedIPP
from torchcs.algorithms.lca_admm.layer import LCAADMM
from torchcs.algorithms.lca_admm.published import PublishedLCAADMM
from torchcs.algorithms.learned.hyperlista import HyperLISTA
from torchcs.algorithms.learned.lamp import LAMP
from torchcs.algorithms.learned.lista import ALISTA, LISTA, CoupledLISTA
from torchcs.algorithms.lqla_admm.layer import LqLAADMM
from torchcs.algorithms.lqla_admm.published import PublishedLqLAADMM
from torchcs.algorithms.lqla_admm.yall1 import YALL1
from torchcs.algorithms.madmm.layer import MADMM
from torchcs.algorithms.madmm.published import PublishedMADMM
from torchcs.algorithms.nonconvex.hard_thresholding import HardThresholding
from torchcs.algorithms.nonconvex.reweighted import ReweightedLeastSquares
from torchcs.algorithms.nonconvex.successive import ConcaveApproximation, ReweightedLasso
from torchcs.algorithms.nonconvex.zap import ZeroAttraction
from torchcs.algorithms.pictures.ista_net import ISTANetPlus
from torchcs.algorithms.pictures.learned_layer import LearnedPrior
from torchcs.algorithms.pictures.pnp import PlugAndPlay
from torchcs.algorithms.pictures.tv_layer import TotalVariation

__all__ = [
    "ADMM",
    "ALISTA",
    "AMP",
    "HTP",
    "IPP",
    "LAMP",
    "LCAADMM",
    "LISTA",
    "MADMM",
    "SBL",
    "VAMP",
    "YALL1",
    "BasisPursuit",
    "CoSaMP",
    "ConcaveApproximation",
    "CoupledLISTA",
    "HardThresholding",
    "HyperLISTA",
    "ISTANetPlus",
    "LearnedPrior",
    "LqLAADMM",
    "MatchedADMM",
    "MatchingPursuit",
    "MixtureAMP",
    "NewtonLasso",
    "PlugAndPlay",
    "PreprojectedPursuit",
    "ProximalGradient",
    "PublishedADMM",
    "PublishedIPP",
    "PublishedLCAADMM",
    "PublishedLqLAADMM",
    "PublishedMADMM",
    "ReweightedLasso",
    "ReweightedLeastSquares",
    "TotalVariation",
    "ZeroAttraction",
]

__path__: list[str] = []  # lets `base.aliases` serve the old paths below this one, such as torchcs.layers.admm
