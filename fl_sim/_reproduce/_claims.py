"""Each claim of the paper's section VII, as comparisons on the draws of one experiment.

Arrays run over (group, value, draw) or (value, draw). A claim is about zhou2022, from its figure's start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from allocator._internal import Floats
from fl_sim._reproduce._experiments import (
    ALL,
    BENCHMARK,
    COMM_ONLY,
    COMP_ONLY,
    DEADLINES,
    FLEETS,
    OPTIMAL,
    ROUNDS,
    WEIGHTS,
    Groups,
)
from fl_sim._reproduce._results import Results
from fl_sim._reproduce._starts import (
    FULL_BAND,
    HALF_BAND,
    HALF_POWER_FULL_BAND,
    HALF_POWER_HALF_BAND,
    started,
)
from fl_sim._reproduce._verdicts import FAILS, Verdict, judge

# The verdict, or None if we cannot test the claim, and what was measured in words.
Finding = tuple[Verdict | None, str]
Check = Callable[[Results], Finding]


@dataclass(frozen=True)
class Claim:
    """`depends_on_reading` marks one whose outcome turns on a choice that the paper leaves to us."""

    figure: int
    statement: str
    check: Check
    depends_on_reading: bool = False

    def word(self, verdict: Verdict | None) -> str:
        if verdict is None:
            return "not testable"
        if verdict.word == FAILS and self.depends_on_reading:
            return "not reproduced at our reading"
        return verdict.word


CLAIMS: list[Claim] = []


def _claim(figure: int, statement: str, *, depends_on_reading: bool = False) -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        CLAIMS.append(Claim(figure, statement, check, depends_on_reading))
        return check

    return register


def _stack(results: Results, measure: str, groups: Groups, method: str | None = None) -> Floats:
    return np.array([results.draws(measure, group, method) for group in groups])


def _costs(results: Results, groups: Groups) -> tuple[Floats, Floats]:
    return _stack(results, "energy_j", groups), _stack(results, "time_s", groups)


def _rising(values: Floats, axis: int = -2) -> tuple[Floats, Floats]:
    """The comparisons that each step along an axis goes up."""
    values = np.moveaxis(values, axis, 0)
    return values[:-1], values[1:]


def _falling(values: Floats, axis: int = -2) -> tuple[Floats, Floats]:
    return _rising(values, axis)[::-1]


def _mean(values: Floats) -> Floats:
    """The mean over the draws that count, or NaN if there are none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=-1) / np.sum(~np.isnan(values), axis=-1))


def _number(value: float | Floats) -> str:
    return "n/a" if np.isnan(value) else f"{float(f'{value:.3g}'):,g}"


def _ends(values: Floats, unit: str) -> str:
    return f"{_number(_mean(values[0]))} to {_number(_mean(values[-1]))} {unit}"


def _span(values: Floats) -> str:
    return f"{_number(values.min())} to {_number(values.max())}"


def _ratios(first: Floats, second: Floats) -> str:
    return _span(_mean(first) / _mean(second))


def _percent_above(first: Floats, second: Floats) -> Floats:
    return 100.0 * (_mean(first) / _mean(second) - 1.0)


@_claim(1, "A larger w1 gives less energy and more time")
def _weights_trade(results: Results) -> Finding:
    energy, time = (cost[::-1] for cost in _costs(results, WEIGHTS))
    return (
        judge(_falling(energy, 0), _rising(time, 0)),
        f"From w1 = 0.1 to 0.9 at 12 dBm: {_ends(energy[:, -1], 'J')}, {_ends(time[:, -1], 's')}",
    )


@_claim(1, "Every weight uses less energy than the benchmark")
def _less_energy_than_benchmark(results: Results) -> Finding:
    ours, theirs = (
        _stack(results, "energy_j", WEIGHTS),
        results.draws("energy_j", BENCHMARK, "random-frequency"),
    )
    return judge((ours, theirs)), f"{_ratios(ours, theirs)} times the benchmark's energy"


def _faster_except(results: Results, benchmark: str, value: float) -> Finding:
    ours, theirs = _stack(results, "time_s", WEIGHTS), results.draws("time_s", BENCHMARK, benchmark)
    below = results.position(value)
    return (
        judge((ours[1:], theirs), (ours[0, :below], theirs[:below])),
        f"Up to w1 = 0.7: {_ratios(ours[1:], theirs)} times the benchmark's time",
    )


def _slower_above(results: Results, benchmark: str, value: float) -> Finding:
    above = slice(results.position(value) + 1, None)
    ours, theirs = results.draws("time_s", "w1 = 0.9"), results.draws("time_s", BENCHMARK, benchmark)
    return judge((theirs[above], ours[above])), f"{_ratios(ours[above], theirs[above])} times its time"


@_claim(1, "w1 = 0.9 is slower than the benchmark above 7 dBm")
def _slower_at_high_power(results: Results) -> Finding:
    return _slower_above(results, "random-frequency", 7)


@_claim(1, "At every other weight and power the algorithm is faster than the benchmark")
def _faster_than_random_frequency(results: Results) -> Finding:
    return _faster_except(results, "random-frequency", 7)


@_claim(2, "The benchmark's energy rises with f_max, and its time falls")
def _benchmark_follows_frequency(results: Results) -> Finding:
    energy, time = (results.draws(measure, BENCHMARK, "random-power") for measure in ("energy_j", "time_s"))
    return judge(_rising(energy), _falling(time)), f"0.2 to 2 GHz: {_ends(energy, 'J')}, {_ends(time, 's')}"


@_claim(2, "w1 = 0.9 is slower than the benchmark above 0.6 GHz")
def _slower_at_high_frequency(results: Results) -> Finding:
    return _slower_above(results, "random-power", 0.6)


@_claim(
    2, "At every other weight and f_max the algorithm is faster than the benchmark", depends_on_reading=True
)
def _faster_than_random_power(results: Results) -> Finding:
    return _faster_except(results, "random-power", 0.6)


@_claim(2, "w1 = 0.9 uses the least energy", depends_on_reading=True)
def _least_energy(results: Results) -> Finding:
    energy = _stack(results, "energy_j", WEIGHTS)
    others = np.array([*energy[1:], results.draws("energy_j", BENCHMARK, "random-power")])
    return judge((energy[0], others)), f"{_ratios(energy[0], others)} times the energy of the other curves"


@_claim(
    2,
    "Each weight's energy and time level off as f_max grows (we ask for under 1% in the last step)",
    depends_on_reading=True,
)
def _plateau(results: Results) -> Finding:
    costs = np.array(_costs(results, WEIGHTS))
    change = 100.0 * np.abs(costs[..., -1, :] / costs[..., -2, :] - 1.0)
    return judge((change, 1.0)), f"From 1.8 to 2 GHz they change by {_mean(change).max():.2f}% at most"


@_claim(3, "Energy falls as more devices share the samples")
def _energy_falls_with_devices(results: Results) -> Finding:
    energy = _stack(results, "energy_j", WEIGHTS)
    return judge(_falling(energy)), f"20 to 80 devices at w1 = 0.5: {_ends(energy[2], 'J')}"


@_claim(3, "Time falls overall as more devices share the samples")
def _time_falls_with_devices(results: Results) -> Finding:
    time = _stack(results, "time_s", WEIGHTS)[:-1]
    return judge((time[:, -1], time[:, 0])), f"20 to 80 devices at w1 = 0.5: {_ends(time[2], 's')}"


@_claim(3, "The lowest curve of time, w1 = 0.1, rises slightly instead", depends_on_reading=True)
def _lowest_time_rises(results: Results) -> Finding:
    time = results.draws("time_s", "w1 = 0.1")
    return judge((time[0], time[-1])), f"20 to 80 devices: {_ends(time, 's')}"


@_claim(
    4,
    "Energy has no clear correlation with the radius (we ask for a rank correlation within ±0.5)",
    depends_on_reading=True,
)
def _energy_ignores_radius(results: Results) -> Finding:
    ranks = _stack(results, "energy_j", FLEETS).argsort(axis=1).argsort(axis=1)
    count = ranks.shape[1]
    spearman = 1.0 - 6.0 * ((ranks - np.arange(count)[:, None]) ** 2).sum(axis=1) / (count**3 - count)
    return judge((np.abs(spearman), 0.5)), f"Mean rank correlation within a draw: {_span(_mean(spearman))}"


@_claim(4, "Energy drops at 0.9 km")
def _energy_drops(results: Results) -> Finding:
    energy = _stack(results, "energy_j", FLEETS)
    before, at = energy[:, results.position(0.7)], energy[:, results.position(0.9)]
    return judge((at, before)), f"{_ratios(at, before)} times the energy at 0.7 km"


@_claim(4, "Time rises with the radius")
def _time_rises_with_radius(results: Results) -> Finding:
    time = _stack(results, "time_s", FLEETS)
    return judge(_rising(time)), f"0.1 to 1.5 km with 50 devices: {_ends(time[1], 's')}"


@_claim(5, "Energy and time rise with local iterations and with rounds")
def _costs_rise_with_iterations(results: Results) -> Finding:
    energy, time = _costs(results, ROUNDS)
    return (
        judge(_rising(energy), _rising(time), _rising(energy, 0), _rising(time, 0)),
        f"10 to 110 iterations at 400 rounds: {_ends(energy[-1], 'J')}, {_ends(time[-1], 's')}",
    )


@_claim(6, "Energy and time rise with the samples per device")
def _costs_rise_with_samples(results: Results) -> Finding:
    energy, time = _costs(results, WEIGHTS)
    return (
        judge(_rising(energy), _rising(time)),
        f"100 to 1,500 samples at w1 = 0.5: {_ends(energy[2], 'J')}, {_ends(time[2], 's')}",
    )


def _joint_beats(results: Results, method: str) -> Finding:
    ours, theirs = results.draws("energy_j"), results.draws("energy_j", method=method)
    return judge((ours, theirs)), f"{_ratios(ours, theirs)} times its energy"


def _uses_less(results: Results, method: str, other: str) -> Finding:
    first, second = (results.draws("energy_j", method=each) for each in (method, other))
    return judge(
        (first, second)
    ), f"From 60 to 400 s it uses {_ends(first / _mean(second)[:, None], 'times')} as much"


@_claim(7, "From B/2N, joint optimisation uses less energy than communication only")
def _beats_comm_only(results: Results) -> Finding:
    return _joint_beats(results, COMM_ONLY)


@_claim(7, "From B/2N, joint optimisation uses less energy than computation only")
def _beats_comp_only(results: Results) -> Finding:
    return _joint_beats(results, COMP_ONLY)


@_claim(7, "Transmission takes most of the energy")
def _transmission_leads(results: Results) -> Finding:
    share, best = results.draws("upload_percent"), results.draws("upload_percent", method=OPTIMAL)
    return (
        judge((50.0, share)),
        f"Uploads take {_span(_mean(share))}% of it, and {_span(_mean(best))}% at the optimum",
    )


@_claim(7, "From B/2N, communication only uses less energy than computation only")
def _comm_beats_comp(results: Results) -> Finding:
    return _uses_less(results, COMM_ONLY, COMP_ONLY)


@_claim(7, "Energy falls as more time is allowed")
def _energy_falls_with_time(results: Results) -> Finding:
    energy = results.draws("energy_j")
    return judge(_falling(energy)), f"60 to 400 s: {_ends(energy, 'J')}"


@_claim(7, "The three schemes draw together when much time is allowed")
def _schemes_converge(results: Results) -> Finding:
    spread = np.ptp(
        [
            results.draws("energy_j", method=each)
            for each in (results.experiment.algorithm, COMM_ONLY, COMP_ONLY)
        ],
        axis=0,
    )
    return judge((spread[-1], spread[0])), f"Highest less lowest, 60 to 400 s: {_ends(spread, 'J')}"


def _against_reconstruction(results: Results) -> tuple[Floats, Floats]:
    """No verdict follows, since yang2021 is not Scheme 1: see benchmarks/yang2021.py."""
    return _stack(results, "energy_j", DEADLINES), _stack(results, "energy_j", DEADLINES, "yang2021")


@_claim(8, "The algorithm uses less energy than Scheme 1")
def _beats_scheme_1(results: Results) -> Finding:
    ours, theirs = _against_reconstruction(results)
    return None, f"We lack Scheme 1. Our reconstruction uses {_span(_percent_above(theirs, ours))}% more"


@_claim(8, "Its lead over Scheme 1 grows as the deadline tightens")
def _lead_grows(results: Results) -> Finding:
    ours, theirs = _against_reconstruction(results)
    lead = theirs - ours
    shared = np.where(np.isnan(lead).any(axis=0), np.nan, lead).mean(axis=1)
    return None, f"Lead over our reconstruction from 80 to 150 s, averaged over p_max: {_ends(shared, 'J')}"


def _rises_again(results: Results, measure: str, group: str, unit: str) -> Finding:
    """Whether a curve ends above its lowest earlier point."""
    curve, values = results.draws(measure, group), results.experiment.values
    lowest = int(np.argmin(_mean(curve[:-1])))
    change = _number(_percent_above(curve[-1], curve[lowest]))
    return (
        judge((curve[lowest], curve[-1])),
        f"From {values[lowest]} {unit}, its lowest earlier point, to {values[-1]} it changes by {change}%",
    )


@_claim(8, "At 150 s its energy stops falling with p_max, and rises again", depends_on_reading=True)
def _energy_rises_again(results: Results) -> Finding:
    return _rises_again(results, "energy_j", "T = 150 s", "dBm")


@_claim(12, "From B/N, joint optimisation uses less energy than communication only")
def _beats_comm_only_from_full_band(results: Results) -> Finding:
    return _joint_beats(results, started(COMM_ONLY, FULL_BAND))


@_claim(12, "From B/N, joint optimisation uses less energy than computation only")
def _beats_comp_only_from_full_band(results: Results) -> Finding:
    return _joint_beats(results, started(COMP_ONLY, FULL_BAND))


@_claim(12, "From B/N, communication only uses less energy than computation only")
def _comm_beats_comp_from_full_band(results: Results) -> Finding:
    return _uses_less(results, started(COMM_ONLY, FULL_BAND), started(COMP_ONLY, FULL_BAND))


@_claim(12, "Computation only uses less energy with B/2N than with B/N")
def _half_band_is_better(results: Results) -> Finding:
    return _uses_less(results, started(COMP_ONLY, HALF_BAND), started(COMP_ONLY, FULL_BAND))


@_claim(12, "Computation only uses less energy with p_max and B/2N than with p_max/2 and either share")
def _full_power_is_better(results: Results) -> Finding:
    stated, half, full = (
        results.draws("energy_j", method=started(COMP_ONLY, start))
        for start in (HALF_BAND, HALF_POWER_HALF_BAND, HALF_POWER_FULL_BAND)
    )
    return (
        judge((stated, half), (stated, full)),
        f"{_ratios(stated, half)} times as much as with B/2N, and {_ratios(stated, full)} with B/N",
    )


@_claim(14, "With a radius of 500 m, time at w1 = 0.1 rises from 20 to 80 devices", depends_on_reading=True)
def _time_rises_in_wide_cell(results: Results) -> Finding:
    time = results.draws("time_s", "radius 500 m")
    return judge((time[0], time[-1])), f"20 to 80 devices: {_ends(time, 's')}"


@_claim(
    14, "With a radius of 500 m, time at w1 = 0.1 stops falling, and rises again", depends_on_reading=True
)
def _time_rises_again_in_wide_cell(results: Results) -> Finding:
    return _rises_again(results, "time_s", "radius 500 m", "devices")


@_claim(
    15, "With p_max up to 30 dBm, the energy at 150 s stops falling, and rises again", depends_on_reading=True
)
def _energy_rises_again_at_high_power(results: Results) -> Finding:
    return _rises_again(results, "energy_j", ALL, "dBm")


@_claim(
    16, "With a radius of 500 m, w1 = 0.9 is slower than the benchmark above 0.6 GHz", depends_on_reading=True
)
def _slower_at_high_frequency_in_wide_cell(results: Results) -> Finding:
    return _slower_at_high_frequency(results)


@_claim(
    16,
    "With a radius of 500 m, every other weight and f_max is faster than the benchmark",
    depends_on_reading=True,
)
def _faster_than_random_power_in_wide_cell(results: Results) -> Finding:
    return _faster_than_random_power(results)
