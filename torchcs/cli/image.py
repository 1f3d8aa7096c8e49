"""``torchcs image``: measure a picture, and recover it from the measurements."""

import time
from collections.abc import Sequence
from pathlib import Path

from torchcs import imaging
from torchcs.api import methods
from torchcs.cli.options import method_parser, parse_with_method_options, usable_device
from torchcs.cli.sensing import add_sensing_flags, linear_estimate, make_sensor
from torchcs.files.atomic import check_figure_path, check_inputs_survive
from torchcs.imaging.pictures import check_image_path
from torchcs.imaging.recovery import PICTURE_METHODS, default_method
from torchcs.metrics import psnr
from torchcs.training.checkpoints import load_network


def main(arguments: Sequence[str]) -> None:
    parser = method_parser("image", "Measure, blur or scan a picture, and recover it from the measurements alone.")
    parser.add_argument("picture", help="a grey or colour picture of any size")
    parser.add_argument("--out", help="where to write the recovered picture")
    parser.add_argument("--figure", help="where to draw the original, the estimate without a prior, and the recovery")
    parser.add_argument(
        "--method",
        help=f"{', '.join(PICTURE_METHODS)}, one of `torchcs methods`, or a trained network's checkpoint; "
        "by default nonlocal, or local for a large picture",
    )
    add_sensing_flags(parser)
    parser.add_argument("--noise-std", type=float, default=0.0, help="noise to add, where white is 1")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the measurements")
    parser.add_argument("--device", default="cpu", help="where to work, such as cuda")
    given, options = parse_with_method_options(parser, arguments)

    device = usable_device(given.device)
    original = imaging.read_image(given.picture)
    if given.out is not None:
        transparent, colour = original.alpha is not None, original.pixels.ndim == 3
        check_image_path(given.out, transparent=transparent, bits=original.bits, colour=colour)
    if given.figure is not None:
        check_figure_path(given.figure)
    check_inputs_survive([given.picture], [given.out, given.figure])

    height, width = original.pixels.shape[-2:]
    sensor = make_sensor((height, width), given)
    measurements = imaging.measure(
        original.pixels.to(device), sensing=sensor, noise_std=given.noise_std, seed=given.seed
    )
    name = given.method or default_method(measurements)
    is_checkpoint = name not in (*PICTURE_METHODS, *methods()) and (Path(name).suffix or Path(name).exists())
    method, name = (load_network(name).to(device), Path(name).name) if is_checkpoint else (name, name)
    start = time.perf_counter()
    recovered = imaging.recover(measurements, method, progress=True, **options).cpu()
    seconds = time.perf_counter() - start

    # A floating-point picture has no white, so its own range stands in.
    low, high = (float(original.pixels.min()), float(original.pixels.max())) if original.bits == 32 else (0.0, 1.0)
    plain, linear = linear_estimate(measurements)
    pictures = (original.pixels, linear.cpu(), recovered)
    truth, rough, best = (((picture - low) / (high - low or 1)).clamp(0, 1) for picture in pictures)
    kind = ("colour" if truth.ndim == 3 else "grey") + ", transparency copied" * (original.alpha is not None)
    print(f"picture       {width}×{height}, {original.bits} bits, {kind}")
    print(f"measurements  {measurements.y.numel():,}, {measurements.ratio:.3f} for each pixel of each channel")
    print(f"method        {name}, {seconds:.1f} s")
    print(f"PSNR          {psnr(best, truth):.2f} dB ({plain}: {psnr(rough, truth):.2f} dB)")
    if given.out is not None:
        imaging.write_image(given.out, *original._replace(pixels=recovered))
        print(f"Wrote {given.out}")
    if given.figure is not None:
        from torchcs.files.plotting import save_figure

        title = f"{measurements.ratio:.2f} measurements for each pixel"
        save_figure(imaging.side_by_side(truth, {plain.capitalize(): rough, name: best}, title=title), given.figure)
        print(f"Drew {given.figure}")
