"""Each claim of the paper's section VII, as comparisons on the draws of one experiment.

Arrays run over (group, value, draw) or (value, draw). Unless a claim says otherwise it is about zhou2022.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from allocator._internal import Floats
from fl_sim._reproduce._experiments import (
    BENCHMARK,
    DEADLINES,
    FLEETS,
    FROM_HALF_BAND,
    OPTIMAL,
    ROUNDS,
    WEIGHTS,
    ZHOU,
    Groups,
)
from fl_sim._reproduce._results import Results
from fl_sim._reproduce._verdicts import Verdict, judge

# The verdict, and what was measured in words.
Finding = tuple[Verdict, str]
Check = Callable[[Results], Finding]


@dataclass(frozen=True)
class Claim:
    figure: int
    statement: str
    check: Check


CLAIMS: list[Claim] = []


def _claim(figure: int, statement: str) -> Callable[[Check], Check]:
    def register(check: Check) -> Check:
        CLAIMS.append(Claim(figure, statement, check))
        return check

    return register


def _stack(results: Results, measure: str, groups: Groups, method: str = ZHOU) -> Floats:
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


@_claim(2, "At every other weight and f_max the algorithm is faster than the benchmark")
def _faster_than_random_power(results: Results) -> Finding:
    return _faster_except(results, "random-power", 0.6)


@_claim(2, "w1 = 0.9 uses the least energy")
def _least_energy(results: Results) -> Finding:
    energy = _stack(results, "energy_j", WEIGHTS)
    others = np.array([*energy[1:], results.draws("energy_j", BENCHMARK, "random-power")])
    return judge((energy[0], others)), f"{_ratios(energy[0], others)} times the energy of the other curves"


@_claim(2, "Each weight's energy and time level off as f_max grows (we ask for under 1% in the last step)")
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


@_claim(3, "The lowest curve of time, w1 = 0.1, rises slightly instead")
def _lowest_time_rises(results: Results) -> Finding:
    time = results.draws("time_s", "w1 = 0.1")
    return judge((time[0], time[-1])), f"20 to 80 devices: {_ends(time, 's')}"


@_claim(4, "Energy has no clear correlation with the radius (we ask for a rank correlation within ±0.5)")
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
    return judge((ours, theirs)), f"{_ratios(ours, theirs)} times the energy of {method}"


@_claim(7, "Joint optimisation uses less energy than communication only")
def _beats_comm_only(results: Results) -> Finding:
    return _joint_beats(results, "comm-only")


@_claim(7, "Joint optimisation uses less energy than computation only")
def _beats_comp_only(results: Results) -> Finding:
    return _joint_beats(results, "comp-only")


@_claim(7, "Transmission takes most of the energy")
def _transmission_leads(results: Results) -> Finding:
    share, best = results.draws("upload_percent"), results.draws("upload_percent", method=OPTIMAL)
    return (
        judge((50.0, share)),
        f"Uploads take {_span(_mean(share))}% of it, and {_span(_mean(best))}% at the optimum",
    )


@_claim(7, "Communication only uses less energy than computation only")
def _comm_beats_comp(results: Results) -> Finding:
    comm, comp = (results.draws("energy_j", method=method) for method in ("comm-only", "comp-only"))
    return judge(
        (comm, comp)
    ), f"From 60 to 400 s it uses {_ends(comm / _mean(comp)[:, None], 'times')} as much"


@_claim(7, "Energy falls as more time is allowed")
def _energy_falls_with_time(results: Results) -> Finding:
    energy = results.draws("energy_j")
    return judge(_falling(energy)), f"60 to 400 s: {_ends(energy, 'J')}"


@_claim(7, "The three schemes draw together when much time is allowed")
def _schemes_converge(results: Results) -> Finding:
    spread = np.ptp(
        [results.draws("energy_j", method=each) for each in (ZHOU, "comm-only", "comp-only")], axis=0
    )
    return judge((spread[-1], spread[0])), f"Highest less lowest, 60 to 400 s: {_ends(spread, 'J')}"


def _against_scheme_1(results: Results) -> tuple[Floats, Floats]:
    """Both from the start that the paper states for this experiment."""
    return _stack(results, "energy_j", DEADLINES, FROM_HALF_BAND), _stack(
        results, "energy_j", DEADLINES, "yang2021"
    )


@_claim(8, "The algorithm, from B/2N, uses less energy than Scheme 1 (as we reconstruct it)")
def _beats_scheme_1(results: Results) -> Finding:
    ours, theirs = _against_scheme_1(results)
    return judge((ours, theirs)), f"Scheme 1 uses {_span(_percent_above(theirs, ours))}% more"


@_claim(8, "Its lead over Scheme 1 (as we reconstruct it) grows as the deadline tightens")
def _lead_grows(results: Results) -> Finding:
    ours, theirs = _against_scheme_1(results)
    lead = theirs - ours
    shared = np.where(np.isnan(lead).any(axis=0), np.nan, lead).mean(axis=1)
    return judge(_falling(lead, 0)), f"Lead from 80 to 150 s, averaged over p_max: {_ends(shared, 'J')}"


@_claim(8, "At 150 s its energy stops falling with p_max, and rises again")
def _rises_again(results: Results) -> Finding:
    energy = results.draws("energy_j", "T = 150 s", FROM_HALF_BAND)
    lowest = energy[np.argmin(_mean(energy[:-1]))]
    return (
        judge((lowest, energy[-1])),
        f"At 12 dBm it differs by {_number(_percent_above(energy[-1], lowest))}% from its lowest before",
    )
