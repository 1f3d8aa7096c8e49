"""Recovering a picture from its measurements alone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcs.algorithms.pictures.learned_layer import DEPTH
from torchcs.algorithms.pictures.planes import is_picture_network
from torchcs.algorithms.pictures.scales import LEAST_NOISE, column_norm
from torchcs.algorithms.pictures.smooth_start import split_brightness
from torchcs.api import make_solver, make_unrolled, methods
from torchcs.base.checks import check_count, unknown_name
from torchcs.base.memory import check_memory
from torchcs.base.numerics import full_precision
from torchcs.base.progress import progress_bar
from torchcs.core.base_solver import BaseSolver
from torchcs.core.methods.registry import check_options
from torchcs.imaging.measuring import Measurements
from torchcs.imaging.networks import recover_with_network
from torchcs.imaging.priors import sparse_patches, total_variation
from torchcs.imaging.sensors import Sensor, SensorOperator
from torchcs.imaging.whole import Whole
from torchcs.operators import Transform

ITERATIONS = {"nonlocal": 50, "local": 40, "tv": 200}
PICTURE_METHODS = (*ITERATIONS, "learned", "weighted", "minimum-norm")
START_ITERATIONS = 20  # of total variation, where it gives a patch prior its first estimate; a round choice
LARGE = 2**20  # values in a picture, above which grouping patches takes minutes


def default_method(measurements: Measurements) -> str:
    """The best prior that is still quick at this size."""
    channels = measurements.y.shape[:-2].numel()
    return "nonlocal" if channels * math.prod(measurements.sensor.shape) <= LARGE else "local"


@torch.no_grad()
def recover(
    measurements: Measurements,
    method: str | Callable[..., Any] | None = None,
    *,
    progress: bool = False,
    **options: Any,
) -> Tensor:
    """Recover a picture. Its values are not clipped.

    Args:
        measurements: From `measure`.
        method: ``"nonlocal"``, ``"local"`` or ``"tv"``, which are priors on the whole picture; ``"learned"``, the
            shipped network; ``"weighted"``, which is ``ipp`` with soft shrinkage and the sensor's weights;
            ``"minimum-norm"``; one of `torchcs.methods`; a solver; or a trained network. A network for pictures
            recovers pixels, and any other is called as ``method(A, y)`` for the coefficients. By default
            ``"nonlocal"``, or ``"local"`` above a million values.
        progress: Show a progress bar.
        **options: ``max_iter`` for a prior, or the options of a named method. ``weights=True`` stands for the
            sensor's weights, and ``noise_std`` is by default that of the measurements. With any other option than
            ``max_iter``, such as ``lam``, ``"tv"`` is the named method, on each channel.
    """
    if not isinstance(measurements, Measurements):
        raise TypeError(f"measurements must come from measure, but got {type(measurements).__name__}.")
    method = default_method(measurements) if method is None else method
    y = measurements.y
    sensor = measurements.sensor.to(y.device, y.dtype)
    values = y.shape[:-1].numel() * sensor.A.shape[1]
    check_memory(16 * values * y.element_size(), "Recovering this picture", "Cut it into parts.", y.device)

    with full_precision(y.device):
        if method == "minimum-norm":
            check_options("minimum-norm", options, {})
            return sensor.join(sensor.A.pinv(y))
        if method == "pnp" or (method == "tv" and options.keys() - {"max_iter"}):
            return _on_pixels(str(method), sensor, y, measurements.noise_std, progress, options)
        if isinstance(method, str) and method in ITERATIONS:
            check_options(method, options, {"max_iter": None})
            count = check_count("max_iter", options.get("max_iter", ITERATIONS[method]))
            picture = _with_prior(method, sensor, y, measurements.noise_std, count, progress)
            return picture.reshape(*y.shape[:-2], *sensor.shape)
        if method == "learned":
            check_options("learned", options, {"depth": None, "noise_std": None})
            network = make_unrolled("learned", options.get("depth", DEPTH)).to(y.device)
            return recover_with_network(network, sensor, y, options.get("noise_std", measurements.noise_std), progress)
        if isinstance(method, str):
            return _with_solver(_solver(method, sensor, measurements.noise_std, options), sensor, y, progress)
        check_options("a solver or network", options, {})
        if is_picture_network(method):
            return recover_with_network(method, sensor, y, measurements.noise_std, progress)
        if isinstance(method, BaseSolver):
            return _with_solver(method, sensor, y, progress)
        return sensor.join(sensor.basis(method(sensor.system(), y)))


def _with_prior(method: str, sensor: Sensor, y: Tensor, noise_std: float, count: int, progress: bool) -> Tensor:
    channels = y.reshape(-1, *y.shape[-2:])
    if isinstance(sensor, Whole) and not isinstance(sensor.A, Transform):
        # A blur or a scanner has singular values near 0. Its A†y is mostly noise, and an exact fit is out of reach.
        noise_std = max(noise_std, LEAST_NOISE * float(y.square().mean().sqrt()))
        start = make_unrolled(
            "tv", count if method == "tv" else START_ITERATIONS, tied=True, shape=sensor.shape, noise_std=noise_std
        )
        rough, gain = sensor.join(start(sensor.A, channels)), float(column_norm(sensor.A))
        if method == "tv":
            return rough
    else:
        brightness, rest = split_brightness(sensor.A, channels)
        rough = sensor.join(sensor.A.pinv(rest) + brightness)
        # The median, as a matrix of zeros and ones has one singular value far above the others.
        gain = float(sensor.A.spectrum().median()) ** 0.5 if method != "tv" else 1.0
    # The floor keeps a flat picture's rounding errors from passing for contrast.
    contrast = max(float(rough.std((-2, -1), correction=0).mean()), 1e-3 * float(rough.abs().max())) or 1.0
    problem = (sensor, channels / contrast, rough / contrast, noise_std / contrast)
    steps = progress_bar(range(count), disable=not progress, leave=False)
    if method == "tv":
        return contrast * total_variation(*problem, steps)
    return contrast * sparse_patches(*problem, steps, gain=gain or 1.0, grouped=method == "nonlocal")


def _on_pixels(
    name: str, sensor: Sensor, y: Tensor, noise_std: float, progress: bool, options: dict[str, Any]
) -> Tensor:
    """``tv`` or ``pnp`` as `torchcs.recover` runs them, on each channel."""
    told = {} if options.get("lam") is not None else {"noise_std": noise_std}
    solver = make_solver(name, **{"shape": sensor.shape} | told | options)
    if isinstance(sensor, Whole):
        return sensor.join(solver(sensor.A, y, progress=progress).x)
    channels = enumerate(y.reshape(-1, y.shape[-2:].numel()))
    pixels = [solver(SensorOperator(sensor, range(i, i + 1)), row, progress=progress).x for i, row in channels]
    return torch.stack(pixels).view(*y.shape[:-2], *sensor.shape)


def _with_solver(solver: BaseSolver, sensor: Sensor, y: Tensor, progress: bool) -> Tensor:
    # Default thresholds follow the largest coefficient. That would be the brightness, so it is taken out first.
    brightness, rest = split_brightness(sensor.A, y)
    return sensor.join(sensor.basis(solver(sensor.system(), rest, progress=progress).x) + brightness)


def _solver(name: str, sensor: Sensor, noise_std: float, options: dict[str, Any]) -> BaseSolver:
    known = methods()
    if name == "weighted":
        name, options = "ipp", {"penalty": "soft", "momentum": 0.85, "weights": True} | options
    if name not in known:
        raise ValueError(unknown_name("method", name, [*PICTURE_METHODS, *known]))
    if isinstance(options.get("weights"), bool):
        weights = sensor.weights()
        if name in ("lasso", "ista", "fista"):  # a weight near 0, and not 0 itself, would set their default λ
            weights = weights * (weights >= 1)
        options = options | {"weights": weights if options["weights"] else None}
    if noise_std and "noise_std" in known[name].options:
        options = {"noise_std": noise_std} | options
    return make_solver(name, **options)
