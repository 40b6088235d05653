"""Every setting of a run. One model serves TOML files, `--set` and `flwr run --run-config`.

Neither TOML nor Flower's run configuration has a null, so an empty string stands for a setting left unset.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from allocator._internal import METHODS, _paper
from fl_sim._base._imports import GIVEN_MODULE
from strategies._internal import DOWNLINK_POWER_DBM, PATH_LOSS_1KM_DB, PATH_LOSS_EXPONENT

MAX_DEVICES = 1_000_000
MAX_ROUNDS = 1_000_000
FILE_DATA_NAMES = ("mnist", "fashion-mnist", "cifar10")
DATA_NAMES = ("mnist-sample", *FILE_DATA_NAMES)
SPLIT_NAMES = ("iid", "dirichlet", "shards")
MODEL_NAMES = ("logistic", "mlp", "cnn", "lenet")
LOSS_NAMES = ("cross-entropy", "binary-cross-entropy", "mse", "mae")
# Whether each is better when it is higher.
METRIC_GOALS = {"accuracy": "max", "r2": "max", "mse": "min", "rmse": "min", "mae": "min", "loss": "min"}
AGGREGATION_NAMES = (
    *("fedavg", "fedprox", "fedavgm", "fedadam", "fedyogi", "fedadagrad"),
    *("fedmedian", "fedtrimmedavg", "krum", "multikrum", "bulyan"),
)
SELECTION_NAMES = ("all", "random", "best-channel", "power-of-choice", "price-aware")

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, le=1_000_000_000)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
PowerDbm = Annotated[float, Field(ge=-100, le=100)]
Decibels = Annotated[float, Field(ge=0, le=100)]
Options = dict[str, Any]


def is_import_path(name: str) -> bool:
    module, colon, attribute = name.partition(":")
    return bool(colon) and all(part.isidentifier() for part in f"{module}.{attribute}".split("."))


def _named_or_imported(name: str, known: tuple[str, ...]) -> str:
    if name in known or is_import_path(name):
        return name
    from difflib import get_close_matches

    nearest = "".join(f"Did you mean {match!r}? " for match in get_close_matches(name.lower(), known, n=1))
    choices = f"Choose from {', '.join(known)}, or give" if known else "Give"
    raise ValueError(f"{nearest}{choices} your own as 'module:function'")


def _part(*known: str) -> AfterValidator:
    return AfterValidator(lambda name: _named_or_imported(name, known))


class _Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, alias_generator=lambda name: name.replace("_", "-")
    )


class Data(_Section):
    name: Annotated[str, _part(*DATA_NAMES)] = "mnist-sample"
    dir: Path | None = None
    samples_per_device: Count | None = None
    split: Annotated[str, _part(*SPLIT_NAMES)] = "iid"
    dirichlet_alpha: Annotated[float, Field(ge=1e-3, le=1e6)] = 0.3
    shards_per_device: Annotated[int, Field(ge=1, le=1000)] = 2
    size_spread: Annotated[float, Field(ge=0, le=5)] = 0.0
    reuse: bool = False
    validation_samples: Count | None = None
    options: Options = {}
    split_options: Options = {}

    @model_validator(mode="after")
    def _dir_is_read(self) -> Self:
        if self.dir is not None and self.name not in FILE_DATA_NAMES:
            raise ValueError(f"data.dir is set, but {self.name} is not read from it. Set data.name=mnist too")
        return self


class FleetSettings(_Section):
    devices: Annotated[int, Field(ge=1, le=MAX_DEVICES)] | None = None
    file: Path | None = None
    hardware: Annotated[str, Field(min_length=1)] = "paper"
    shape: Literal["disc", "square"] = "disc"
    radius_m: Annotated[float, Field(gt=0, le=1e6)] = _paper.RADIUS_M
    shadowing_db: Annotated[float, Field(ge=0, le=40)] = _paper.SHADOWING_DB
    cycles_per_sample_min: Positive = _paper.CYCLES_PER_SAMPLE[0]
    cycles_per_sample_max: Positive = _paper.CYCLES_PER_SAMPLE[1]
    f_min_ghz: NonNegative = _paper.F_MIN_HZ / 1e9
    f_max_ghz: Positive = _paper.F_MAX_HZ / 1e9
    p_min_dbm: PowerDbm = _paper.P_MIN_DBM
    p_max_dbm: PowerDbm | None = None
    kappa: Positive = _paper.KAPPA
    cpu_static_w: NonNegative | None = None
    radio_circuit_w: NonNegative | None = None
    amplifier_efficiency: Efficiency | None = None
    base_w: NonNegative | None = None
    radio_receive_w: NonNegative | None = None
    battery_j: Positive | None = None
    battery_spread: Annotated[float, Field(ge=0, lt=1)] = 0.0
    speed_m_per_round: NonNegative = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in (
            ("cycles_per_sample_min", "cycles_per_sample_max"),
            ("f_min_ghz", "f_max_ghz"),
            ("p_min_dbm", "p_max_dbm"),
        ):
            if getattr(self, high) is not None and getattr(self, low) > getattr(self, high):
                low_text, high_text = (
                    f"fleet.{n.replace('_', '-')} ({getattr(self, n):g})" for n in (low, high)
                )
                raise ValueError(f"{low_text} is above {high_text}. Lower the one or raise the other")
        return self


class Radio(_Section):
    bandwidth_mhz: Positive = _paper.BANDWIDTH_HZ / 1e6
    noise_dbm_per_hz: Annotated[float, Field(ge=-300, le=100)] = _paper.NOISE_DBM_PER_HZ
    payload_bits: Positive | None = None
    fading: Literal["none", "rayleigh", "rician"] = "none"
    rician_k: NonNegative = 4.0
    correlation: Annotated[float, Field(ge=0, le=0.999999)] = 0.0
    trace: Path | None = None
    trace_repeat: bool = False
    reference_power_dbm: PowerDbm | None = None
    signal_column: str | None = None
    missing_readings: Literal["hold", "interpolate", "skip", "error"] = "hold"
    estimate_delay_rounds: Annotated[int, Field(ge=0, le=MAX_ROUNDS)] = 0
    estimate_error_db: Decibels = 0.0
    fade_margin_db: Decibels = 0.0
    rate_efficiency: Efficiency = 1.0
    max_bits_per_hz: Positive | None = None
    downlink: bool = False
    downlink_power_dbm: PowerDbm = DOWNLINK_POWER_DBM
    path_loss_1km_db: Annotated[float, Field(ge=0, le=300)] = PATH_LOSS_1KM_DB
    path_loss_exponent: Annotated[float, Field(ge=0, le=10)] = PATH_LOSS_EXPONENT
    channel: Annotated[str, _part()] | None = None
    options: Options = {}


class Model(_Section):
    name: Annotated[str, _part(*MODEL_NAMES)] = "logistic"
    options: Options = {}


class Train(_Section):
    local_iterations: Annotated[int, Field(ge=1, le=100_000)] = _paper.LOCAL_ITERATIONS
    learning_rate: Annotated[float, Field(gt=0, le=1e38)] | None = None
    batch_size: Count | None = None
    device: str = "cpu"
    local_steps: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    optimizer: Literal["sgd", "adam", "adamw"] = "sgd"
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0
    weight_decay: NonNegative = 0.0
    learning_rate_decay: Annotated[float, Field(gt=0, le=1)] = 1.0
    upload: Literal["all", "trainable"] = "all"
    loss: Annotated[str, _part(*LOSS_NAMES)] = "cross-entropy"
    metric: Annotated[str, _part(*METRIC_GOALS)] | None = None
    metric_goal: Literal["max", "min"] | None = None
    function: Annotated[str, _part()] | None = None
    options: Options = {}
    loss_options: Options = {}
    metric_options: Options = {}

    @model_validator(mode="after")
    def _metric_has_goal(self) -> Self:
        if self.metric and is_import_path(self.metric) and self.metric_goal is None:
            raise ValueError(
                "train.metric is your own. Set train.metric-goal to max if higher is better, or to min"
            )
        return self

    @property
    def is_plain_sgd(self) -> bool:
        return self.optimizer == "sgd" and not (self.momentum or self.weight_decay)

    @property
    def metric_name(self) -> str:
        """What the column `accuracy` holds. Unset, it follows from the loss."""
        return self.metric or (self.loss if self.loss in METRIC_GOALS else "accuracy")

    @property
    def metric_label(self) -> str:
        """Without the module, or the checksum that names a Python object."""
        module, _, name = self.metric_name.rpartition(":")
        return name.rpartition("_")[0] if module == GIVEN_MODULE else name

    @property
    def higher_is_better(self) -> bool:
        return METRIC_GOALS.get(self.metric_name, self.metric_goal) == "max"


class AllocationSettings(_Section):
    method: Annotated[str, _part(*METHODS)] = "optimal"
    energy_weight: Share = _paper.ENERGY_WEIGHT
    deadline_s: Positive | None = None
    spare_batteries: bool = False
    assume: Literal["real", "paper"] = "real"
    options: Options = {}


class SelectionSettings(_Section):
    name: Annotated[str, _part(*SELECTION_NAMES)] = "all"
    count: Annotated[int, Field(ge=1, le=MAX_DEVICES)] = 10
    pool: Count | None = None
    patience: Count | None = None
    options: Options = {}

    @model_validator(mode="after")
    def _pool_holds_count(self) -> Self:
        if self.pool is not None and self.pool < self.count:
            raise ValueError(
                f"selection.pool ({self.pool}) is below selection.count ({self.count}). Raise it"
            )
        return self


class CompressionSettings(_Section):
    bits: int = 32
    keep_fraction: Annotated[float, Field(gt=0, le=1)] = 1.0
    name: Annotated[str, _part()] | None = None
    options: Options = {}

    @field_validator("bits")
    @classmethod
    def _supported(cls, bits: int) -> int:
        if bits != 32 and not 2 <= bits <= 16:
            raise ValueError("Give 2 to 16, or 32 for no quantisation")
        return bits

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.name and self.is_built_in:
            raise ValueError("compression.name replaces compression.bits and keep-fraction. Leave those out")
        return self

    @property
    def is_built_in(self) -> bool:
        return self.bits < 32 or self.keep_fraction < 1.0


class Aggregation(_Section):
    name: Annotated[str, _part(*AGGREGATION_NAMES)] = "fedavg"
    proximal_mu: NonNegative = 0.01
    server_learning_rate: Positive | None = None
    server_momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    trim_fraction: Annotated[float, Field(ge=0, lt=0.5)] = 0.2
    malicious_devices: Annotated[int, Field(ge=0, le=MAX_DEVICES)] = 1
    options: Options = {}


class Stop(_Section):
    accuracy: float | None = None
    hold_rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] = 1
    energy_j: Positive | None = None
    time_s: Positive | None = None


class Settings(_Section):
    name: Annotated[str, Field(max_length=200)] = ""
    out: Path | None = None
    rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS)] = 20
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    engine: Literal["local", "flower"] = "local"
    data: Data = Data()
    fleet: FleetSettings = FleetSettings()
    radio: Radio = Radio()
    model: Model = Model()
    train: Train = Train()
    allocation: AllocationSettings = AllocationSettings()
    selection: SelectionSettings = SelectionSettings()
    compression: CompressionSettings = CompressionSettings()
    aggregation: Aggregation = Aggregation()
    stop: Stop = Stop()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        radio = self.radio
        if radio.trace is not None and (radio.fading != "none" or self.fleet.speed_m_per_round):
            raise ValueError("radio.trace gives every gain. Unset radio.fading and fleet.speed-m-per-round")
        if radio.channel and (radio.trace or radio.fading != "none" or self.fleet.speed_m_per_round):
            raise ValueError(
                "radio.channel gives every gain. Unset radio.trace, radio.fading and fleet.speed-m-per-round"
            )
        target = self.stop.accuracy
        if target is not None and self.train.metric_name == "accuracy" and not 0.0 < target <= 1.0:
            raise ValueError(
                f"stop.accuracy is {target:g}. It should be above 0 and at most 1, such as 0.9 for 90%"
            )
        if radio.payload_bits is not None and (self.compression.is_built_in or self.compression.name):
            raise ValueError("radio.payload-bits fixes the upload size, which compression changes. Unset one")
        return self

    def flat(self) -> dict[str, Any]:
        """Each dotted key with its value as TOML can hold it."""
        values: dict[str, Any] = {}
        for section, content in self.model_dump(mode="json", by_alias=True).items():
            for name, value in content.items() if isinstance(content, dict) else [("", content)]:
                key = f"{section}.{name}".rstrip(".")
                if isinstance(value, dict):
                    values |= {f"{key}.{option}": value[option] for option in sorted(value)}
                else:
                    values[key] = "" if value is None else value
        return values
