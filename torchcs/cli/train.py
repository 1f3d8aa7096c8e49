"""``torchcs train``: one config to trained networks and their comparison."""

import dataclasses
import json
import re
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ActionConfigFile, ArgumentParser, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

from torchcs.api import make_unrolled
from torchcs.base.checks import check_count, unknown_name
from torchcs.cli.options import usable_device
from torchcs.experiments import scores
from torchcs.experiments.baselines import choose_baselines
from torchcs.experiments.builders import DEFAULT_DEPTH, build, is_import_path
from torchcs.experiments.imports import import_callable, resolve_import
from torchcs.experiments.keys import entries_of, repeated
from torchcs.experiments.networks import Trained, evaluate
from torchcs.files import read_config, shipped_configs, split_source
from torchcs.files.atomic import check_inputs_survive
from torchcs.files.config_syntax import parse_number
from torchcs.files.configs import require
from torchcs.training import RecoveryData, RecoveryModule, Run
from torchcs.training.checkpoints import RESUME_FILE
from torchcs.training.fit import TRAINER_DEFAULTS, fit, is_first_process, on_device, quiet_lightning, starting_matrix
from torchcs.training.folders import MATRIX_FILE, earlier_files, locked, refuse_to_replace, write_config
from torchcs.training.pictures.data import PictureData
from torchcs.training.pictures.module import PictureModule

CONFIG_VERSION = 1
CONFIG_FILE = "config.yaml"
_FILES = ("A", "x", "y", "test_x", "test_y", "matrix", "mask")
_PICTURE_NETWORKS = ("learned", "ista-net-plus")
_OWN_SETTINGS = ("model", "trainer", "patience")  # which each of several networks can have


@dataclasses.dataclass
class Network:
    """The network, as for ``make_unrolled``.

    Args:
        method: A name from `torchcs methods`. Or mine.py:build, where build(depth, A=None, **options) returns a module.
        depth: The number of layers.
        options: Its options, such as {tied: true, learn: [lam, rho]}.
    """

    method: str | None = None
    depth: int = DEFAULT_DEPTH
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def main(arguments: Sequence[str]) -> None:
    arguments, base = _with_whole_numbers(arguments), Path.cwd()
    contents: dict[str, Any] = {}
    if arguments and not arguments[0].startswith("-"):
        contents, base = _read_config(arguments.pop(0))
    elif not {"-h", "--help"} & set(arguments):
        raise ValueError(f"Give a config first: a YAML file, or one of {', '.join(shipped_configs('train'))}.")
    command = _Command(contents, arguments, base)
    with quiet_lightning(), locked(command.folder if is_first_process() else None):
        if command.config.get("networks") or command.config.get("seeds") is not None:
            command.train_several()
        else:
            command.train_one()


class _Command:
    """A config with its flags, and the data that all its runs share."""

    def __init__(self, contents: dict[str, Any], flags: list[str], base: Path) -> None:
        self.pictures = (
            isinstance(network := contents.get("network"), dict) and network.get("method") in _PICTURE_NETWORKS
        )
        self.parser, self.contents, self.flags, self.base = _parser(self.pictures), contents, flags, base
        self.config = self._parse({})
        self.folder, self.begun = Path(self.config.out).expanduser(), False
        given = self.parser.instantiate(self.config).data
        self.data: Any = (PictureData if self.pictures else RecoveryData)(**given)
        self.inputs = [split_source(name)[0] for key in _FILES if isinstance(name := given.get(key), str)]

    def train_one(self) -> None:
        module = self._module(self.config, 0)
        tested = not self.pictures and self.data.test.x is not None
        if tested:
            choose_baselines([module.network], self.config.baselines)  # a misspelt name must not wait for the training
        run = self._fit(module, self.config, 0, self.folder, scores.FILES if tested else ())
        if not run.is_first_process:
            return
        if self.pictures:
            found = [row["validation_db"] for row in run.log if row["step"] == run.best_step and row["validation_db"]]
            print(run, *(f"Their mean PSNR on the validation crops is {-score:.2f} dB." for score in found))
        else:
            print(self._compare(Trained(module.network, run.seconds, 0, run.matrix)) if tested else "", run, sep="")
        rest = ", its log, the table and the figures" if tested else " and its log"
        print(f"The network{', its matrix' * (run.matrix is not None)}{rest} are in {self.folder}")

    def train_several(self) -> None:
        configs, seeds = self._each_network(), _seeds(self.config.seeds)
        if self.data.test.x is None:
            raise ValueError("A table of networks needs true test signals. Give data.x or data.test_x.")
        if twice := repeated(_folder_name(label).casefold() for label in configs):
            raise ValueError(f"Two labels differ only in case, so their runs would share the folder {twice}.")
        # A mistake in the last network must not wait for the training of the first.
        choose_baselines([self._module(config, 0).network for config in configs.values()], self.config.baselines)
        runs = [
            (label, seed, self.folder / _folder_name(label) / f"seed-{seed}") for label in configs for seed in seeds
        ]
        if is_first_process():
            self._clear([folder for *_, folder in runs])
        trained: dict[str, list[Trained]] = {label: [] for label in configs}
        for number, (label, seed, folder) in enumerate(runs, 1):
            if is_first_process() and not self.config.quiet:
                print(f"{label}, seed {seed} ({number} of {len(runs)})", file=sys.stderr)
            module = self._module(configs[label], seed)
            with locked(folder if is_first_process() else None):
                run = self._fit(module, configs[label], seed, folder, ())
            trained[label].append(Trained(module.network, run.seconds, seed, run.matrix))
        if run.is_first_process:
            print(f"{self._compare(trained)}The networks, their logs, the tables and the figure are in {self.folder}")

    def _parse(self, own: dict[str, Any]) -> Namespace:
        """The flags override a network's own settings, which override the config's."""
        return self.parser.parse_args([*(f"--config={json.dumps(part)}" for part in (self.contents, own)), *self.flags])

    def _each_network(self) -> dict[str, Namespace]:
        if not self.config.networks:
            return {str(self.config.network.method).rpartition(":")[2]: self.config}
        if self.config.network.method is not None:
            raise ValueError("Give network or networks, not both.")
        configs, keys = {}, [*(field.name for field in dataclasses.fields(Network)), *_OWN_SETTINGS]
        for label, entry in self.config.networks.items():
            entry = {"method": entry or label} if isinstance(entry, str | None) else {"method": label} | entry
            for key in entry.keys() - set(keys):
                raise ValueError(unknown_name(f"key of the network {label}:", key, keys))
            own = {key: entry.pop(key) for key in _OWN_SETTINGS if key in entry}
            configs[label] = self._parse(own | {"network": entry})
            # The saved config has no flags, so what they changed goes into the entry.
            final = json.loads(self.parser.dump(configs[label], format="json", skip_none=False))
            own = {
                key: {name: final[key][name] for name in own[key]} if key != "patience" else final[key] for key in own
            }
            self.config.networks[label] = final["network"] | own
        return configs

    def _clear(self, folders: list[Path]) -> None:
        """Remove the tables that are about to be out of date, and with --fresh the runs too."""
        if not any(self.folder.glob(f"*/seed-*/{RESUME_FILE}")):
            refuse_to_replace(self.folder, scores.LABELLED_FILES)
        stale = [self.folder / name for name in scores.LABELLED_FILES]
        stale += [folder / name for folder in folders if self.config.fresh for name in earlier_files(folder, True)]
        check_inputs_survive(self.inputs, stale)
        for path in stale if self.config.fresh else []:
            path.unlink(missing_ok=True)

    def _module(self, config: Namespace, seed: int) -> RecoveryModule:
        parts = self.parser.instantiate(config)
        (method, depth, options), model = dataclasses.astuple(parts.network), dict(parts.model)
        if method is None:
            raise ValueError("The config needs network.method, or networks.")
        if is_import_path(method):
            network = build(self._import(method), depth, self.data.A, options, seed)
        else:
            network = make_unrolled(method, depth, self.data.A, **options)
        if self.pictures:
            return PictureModule(network, **model)
        if is_import_path(model["loss"]):
            model["loss"] = self._import(model["loss"])
        return RecoveryModule(
            network, matrix=starting_matrix(self.data) if model.pop("learn_matrix") else None, **model
        )

    def _import(self, path: str) -> Any:
        return import_callable(resolve_import(path, self.base), self.base)[0]

    def _fit(self, module: RecoveryModule, config: Namespace, seed: int, folder: Path, files: Sequence[str]) -> Run:
        if module.sampling_matrix() is not None or config.fresh:
            names = [MATRIX_FILE] if module.sampling_matrix() is not None else earlier_files(folder, True)
            check_inputs_survive(self.inputs, [folder / name for name in names])

        if is_first_process() and not config.fresh and (folder / RESUME_FILE).exists():
            print(f"Resuming {folder / RESUME_FILE}. To start again, pass --fresh.", file=sys.stderr)

        def begin(trainer: Trainer, _: Any) -> None:
            if trainer.is_global_zero and not self.begun:
                self.begun = True
                self._save_config()
                count = f", as one of {trainer.world_size} devices" * (trainer.world_size > 1)
                print(f"Training on {trainer.strategy.root_device}{count}.", flush=True)

        parts = self.parser.instantiate(config)  # again, since callbacks and loggers serve one run each
        settings, own = dict(parts.trainer), parts.trainer.callbacks or []
        settings |= on_device(usable_device(config.device)) if config.device else {}
        settings["callbacks"] = [*(own if isinstance(own, list) else [own]), LambdaCallback(on_train_start=begin)]
        builder = dataclasses.asdict(parts.network) if is_import_path(parts.network.method) else None
        if builder is not None:  # the run can move to another folder
            builder["method"] = Path(builder["method"]).name
        options = {"patience": config.patience, "progress": not config.quiet, "fresh": config.fresh, "builder": builder}
        return fit(module, self.data.seeded(seed), settings, folder, resume=True, more_files=files, **options)

    def _save_config(self) -> None:
        """Only as training starts, so that a refused resume leaves the earlier config alone."""
        config = self.config.clone()
        config.fresh, config.device = False, None  # the run may resume on another machine
        settings = f"version: {CONFIG_VERSION}\n{self.parser.dump(config, skip_default=True)}"
        write_config(self.folder / CONFIG_FILE, settings)

    def _compare(self, networks: Any) -> str:
        report = evaluate(networks, self.data, self.config.baselines, progress=not self.config.quiet)
        report.save(self.folder)
        return f"{report}\n\n"


def _parser(pictures: bool) -> ArgumentParser:
    parser = ArgumentParser(
        prog="torchcs train",
        usage="torchcs train CONFIG [--KEY VALUE ...]",
        description="Train unrolled networks, and set them beside the classical solvers.",
        epilog=f"CONFIG is a YAML file with the keys above, or one of: {', '.join(shipped_configs('train'))}.",
        exit_on_error=False,
    )
    parser.add_argument("-c", "--config", action=ActionConfigFile, help="Further keys, in a file or as YAML.")
    parser.add_argument("--out", type=str, help="The folder of the run; runs/NAME unless the config says.")
    parser.add_argument("--fresh", action="store_true", help="Start again, in place of resuming the run there.")
    parser.add_argument("--quiet", action="store_true", help="Show no progress bar.")
    parser.add_argument("--device", type=str | None, help="Such as cpu, cuda:1 or mps. By default CUDA, else the CPU.")
    parser.add_argument("--patience", type=int | None, help="Stop after this many validations without a gain.")
    if not pictures:
        parser.add_argument(
            "--baselines",
            type=dict[str, dict[str, Any] | None] | None,
            help="Solvers to compare with, and their fixed options. By default the networks' own, fista and vamp.",
        )
        parser.add_argument(
            "--networks",
            type=dict[str, dict[str, Any] | str | None] | None,
            help="In place of network: labels, each with the keys of network and perhaps its own model and trainer.",
        )
        parser.add_argument(
            "--seeds",
            type=int | list[int] | None,
            help="Train each network so many times, or with these seeds. A and the held-out signals stay the same.",
        )
    parser.add_class_arguments(Network, "network")
    later: Any = {"fail_untyped": False, "instantiate": False, "sub_configs": True}
    parser.add_class_arguments(PictureData if pictures else RecoveryData, "data", **later)
    parser.add_class_arguments(
        PictureModule if pictures else RecoveryModule, "model", skip={"network", "matrix", "loss"}, **later
    )
    if not pictures:
        losses = "pooled-db, mean-db, mse, or mine.py:loss for loss(estimate, x). Without x: splitting or sure."
        parser.add_argument("--model.loss", type=str, default="pooled-db", help=losses)
        parser.add_argument("--model.learn_matrix", type=bool, default=False, help="Also learn A, as matrix.npy.")
    parser.add_class_arguments(Trainer, "trainer", **later)
    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
    return parser


def _seeds(given: int | list[int] | None) -> list[int]:
    if isinstance(given, list):
        return [check_count("Each of the seeds", seed, 0) for seed in entries_of("seeds", given)]
    return list(range(1 if given is None else check_count("seeds", given, most=1000)))


def _folder_name(label: str) -> str:
    """The label itself if every system takes it as a folder's name, and otherwise a safe name that is its own."""
    safe = re.sub(r"[^\w+-]+", "-", label).strip("-")[:60]
    return label if safe and safe == label else f"{safe}-{zlib.crc32(label.encode()):08x}".lstrip("-")


def _with_whole_numbers(arguments: Sequence[str]) -> list[str]:
    """The arguments with 10000 for a number such as 1e4, which jsonargparse would refuse as a count."""
    written = list(arguments)
    for index, argument in enumerate(written[1:], 1):
        key, equals, value = argument.rpartition("=")
        numeric = (key if equals else written[index - 1]).startswith(
            ("--trainer.", "--data.", "--model.", "--network.")
        )
        if numeric and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d\d?", value):
            written[index] = f"{key}{equals}{parse_number(value)}"
    return written


def _read_config(name: str) -> tuple[dict[str, Any], Path]:
    """The config's contents, with its files found beside it or else in the working directory; and its folder."""
    config, path = read_config(name, "train")
    if (version := config.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise ValueError(f"{path} has version {version!r}, but this torchcs reads version {CONFIG_VERSION}.")
    if isinstance(data := config.get("data"), dict):
        data |= {key: require(f"data.{key}", data[key], path.parent) for key in _FILES if data.get(key) is not None}
        if isinstance(folder := data.get("pictures"), str) and (path.parent / folder).is_dir():
            data["pictures"] = str(path.parent / folder)
    return {"out": str(Path("runs") / path.stem)} | _with_found_code(config, path.parent), path.parent


def _with_found_code(config: Any, base: Path) -> Any:
    """The config with absolute paths to its Python files, so that the copy in the run's folder finds them too."""
    if not isinstance(config, dict):
        return resolve_import(config, base) if isinstance(config, str) and ".py:" in config else config
    return {
        key: value if key in ("options", "data") else _with_found_code(value, base) for key, value in config.items()
    }
