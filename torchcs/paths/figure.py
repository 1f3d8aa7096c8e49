"""The coefficients along a path."""

import os
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchcs.files.plotting import COLOURS, line_style, literal, new_figure, save_figure

_NAMED = 8  # the coefficients that get a colour and a label


def path_figure(lam: Any, x: Any, converged: Any, names: Any, file: str | os.PathLike[str] | None) -> Figure:
    """One signal's ``(count, n)`` coefficients against ``(count,)`` values of λ, which falls to the right."""
    lam, x, converged = (v.numpy(force=True) if isinstance(v, Tensor) else v for v in (lam, x, converged))
    names = [f"x[{index}]" for index in range(x.shape[1])] if names is None else list(names)
    if len(names) != x.shape[1]:
        raise ValueError(f"names has {len(names)} entries, but there are {x.shape[1]} coefficients.")
    order, is_complex = np.argsort(lam), np.iscomplexobj(x)
    lam, x, converged = lam[order], (np.abs(x) if is_complex else x)[order], converged[order]
    sizes = np.abs(x).max(0)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    figure, ((axes,),) = new_figure(panel=(6.0, 3.4))
    axes.plot(lam, x[:, ranked[_NAMED:]], color="0.75", linewidth=0.6)
    for place, index in enumerate(ranked[:_NAMED]):
        axes.plot(lam, x[:, index], label=literal(names[index]), **line_style(place) | {"markevery": 0.12})
    if not converged.all():
        axes.plot(lam[~converged], 0 * lam[~converged], "x", color=COLOURS[1], label="not converged")
    axes.set(xlabel="λ", ylabel="magnitude" if is_complex else "coefficient", xscale="log" if lam[0] > 0 else "linear")
    axes.invert_xaxis()
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right center", frameon=False, fontsize=8)
    save_figure(figure, *[] if file is None else [file])
    return figure
