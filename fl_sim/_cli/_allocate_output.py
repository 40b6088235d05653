"""A fleet's allocation as a table, JSON or CSV."""

import csv
import io
import json
from collections import Counter
from typing import Any

from rich.cells import cell_len

from allocator._internal import ratio_to_db, w_to_dbm
from fl_sim._cli._allocate import FleetAllocation
from fl_sim._settings._fleet import has_placed_devices
from fl_sim._store._cost_models import COST_MODELS, cost_model_of
from strategies._internal import escape

MAX_ROWS_SHOWN = 200
_WIDEST_NAME = 40
_HEADINGS = ("device", "gain dB", "CPU GHz", "power dBm", "band MHz", "energy J", "time s", "at limit")


def assumptions(result: FleetAllocation) -> str:
    """What the file does not say, and the result depends on."""
    settings, problem = result.settings, result.problem
    radio, allocation = settings.radio, settings.allocation
    deadline = "no deadline" if allocation.deadline_s is None else f"deadline {allocation.deadline_s:g} s"
    source = "The paper's size: give your own as" if radio.payload_bits is None else "Set by"
    lines = [
        f"Method:   {allocation.method}, energy weight {allocation.energy_weight:g}, {deadline}.",
        f"Radio:    {radio.bandwidth_mhz:g} MHz, noise {radio.noise_dbm_per_hz:g} dBm/Hz, no fading.",
        f"Upload:   {problem.payload_bits[0] / 1e3:,.10g} kbit. {source} radio.payload-bits.",
    ]
    if not has_placed_devices(settings, result.fleet):
        cell = settings.fleet
        lines.append(
            f"Cell:     {len(problem):,} devices placed at random in a {cell.shape} of radius "
            f"{cell.radius_m:g} m, with {cell.shadowing_db:g} dB of shadowing (seed {settings.seed})."
        )
    if radio.downlink:
        lines.append(
            f"Downlink: a model of the upload's size, at {radio.downlink_power_dbm:g} dBm, takes "
            f"{result.downlink_s:.4g} s. The objective leaves that out."
        )
    lines.append(f"Costs:    {COST_MODELS[cost_model_of(settings, result.fleet)]}.")
    samples = "each device's samples in the file"
    if result.fleet.samples is None:
        samples = f"{result.samples[0]:,.0f} samples per device (data.samples-per-device)"
    lines.append(f"Work:     {settings.train.local_iterations:,} local iterations over {samples}.")
    if drawn := result.drawn_cycles:
        least, most = settings.fleet.cycles_per_sample_min, settings.fleet.cycles_per_sample_max
        why = f"not in the file for {drawn:,} of {len(problem):,}, so " if settings.fleet.file else ""
        lines.append(f"Cycles:   {why}drawn from {least:,g} to {most:,g} per sample (seed {settings.seed}).")
    return "\n".join(lines)


def table_text(result: FleetAllocation, encoding: str) -> str:
    chosen = result.allocation
    energy_j, time_s = result.device_costs
    rows: list[tuple[str, ...]] = [_HEADINGS]
    for device, name in enumerate(result.names[:MAX_ROWS_SHOWN]):
        figures = (
            f"{ratio_to_db(result.problem.gain[device]):.1f}",
            f"{chosen.frequency_hz[device] / 1e9:#.4g}",
            f"{w_to_dbm(chosen.power_w[device]):z.2f}",
            *(
                f"{value:#.4g}"
                for value in (chosen.bandwidth_hz[device] / 1e6, energy_j[device], time_s[device])
            ),
        )
        rows.append((_printable(name, encoding), *figures, " ".join(result.device_limits[device])))
    totals = (f"{value:#.4g}" for value in (chosen.bandwidth_hz.sum() / 1e6, result.energy_j, result.time_s))
    rows.append(("whole round", "", "", "", *totals, " ".join(result.cell_limits)))
    head, *body, foot = _aligned(rows)
    if (hidden := len(result.names) - MAX_ROWS_SHOWN) > 0:
        body.append(f"and {hidden:,} more, which --csv and --json list")
    rule = "-" * max(map(cell_len, (head, *body, foot)))
    return "\n".join([head, rule, *body, rule, foot, "", _findings(result), assumptions(result)])


def json_text(result: FleetAllocation) -> str:
    chosen, problem, settings = result.allocation, result.problem, result.settings
    energy_j, time_s = result.device_costs
    fields = {
        "energy_j": result.energy_j,
        "time_s": result.time_s,
        "objective": chosen.objective,
        "lower_bound": chosen.lower_bound,
        "gap": chosen.gap,
        "cell_at_limit": result.cell_limits,
        "device": result.names,
        "frequency_hz": chosen.frequency_hz.tolist(),
        "power_w": chosen.power_w.tolist(),
        "bandwidth_hz": chosen.bandwidth_hz.tolist(),
        "device_energy_j": energy_j.tolist(),
        "device_time_s": time_s.tolist(),
        "at_limit": result.device_limits,
        "downlink_time_s": result.downlink_s,
        **_level_columns(result),
        "assumptions": {
            "cost_model": cost_model_of(settings, result.fleet),
            "method": settings.allocation.method,
            "energy_weight": problem.energy_weight,
            "deadline_s": settings.allocation.deadline_s,
            "bandwidth_hz": problem.bandwidth_hz,
            "noise_w_per_hz": problem.noise_w_per_hz,
            "payload_bits": float(problem.payload_bits[0]),
            "local_iterations": settings.train.local_iterations,
            "seed": settings.seed,
            "gain": problem.gain.tolist(),
            "samples": result.samples.astype(int).tolist(),
            "cycles_per_sample": result.fleet.cycles_per_sample.tolist(),
        },
    }
    # One line per field stays readable for any number of devices.
    return "{\n" + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in fields.items()) + "\n}"


def csv_text(result: FleetAllocation) -> str:
    chosen, problem = result.allocation, result.problem
    columns: dict[str, Any] = {
        "device": map(escape, result.names),
        **{name: getattr(problem, name).tolist() for name in ("gain", "cycles", "payload_bits")},
        **{name: getattr(chosen, name).tolist() for name in ("frequency_hz", "power_w", "bandwidth_hz")},
        "energy_j": result.device_costs[0].tolist(),
        "time_s": result.device_costs[1].tolist(),
        "at_limit": map(" ".join, result.device_limits),
        **_level_columns(result),
    }
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue()


def _level_columns(result: FleetAllocation) -> dict[str, list[float | None]]:
    """Only for a fleet that has measured levels."""
    names = ("low_level_hz", "high_level_hz", "high_level_share") if any(result.level_splits) else ()
    return {
        name: [split[k] if split else None for split in result.level_splits] for k, name in enumerate(names)
    }


def _findings(result: FleetAllocation) -> str:
    chosen = result.allocation
    gap = "unknown, since this method proves no bound"
    if chosen.gap is not None:
        meaning = f"At most this share of the objective, {chosen.objective:.6g}, can be saved"
        gap = f"{abs(chosen.gap):.1e}. {meaning}"
    counts = Counter(limit for limits in result.device_limits for limit in limits)
    binding = result.cell_limits + [
        f"{name} ({counts[name]:,} of {len(result.names):,})" for name in sorted(counts)
    ]
    return f"Gap:      {gap}.\nBinding:  {', '.join(binding) or 'no limit'}."


def _printable(name: str, encoding: str) -> str:
    """Control characters are spelt out, so that a name cannot move the cursor or turn the line around."""
    short = name if len(name) <= _WIDEST_NAME else f"{name[: _WIDEST_NAME - 3]}..."
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in short)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    """Numbers to the right, and the first and last columns, which are text, to the left."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *figures, limits in rows:
        padded = map(str.rjust, figures, widths[1:])
        lines.append("  ".join([name + " " * (widths[0] - cell_len(name)), *padded, limits]).rstrip())
    return lines
