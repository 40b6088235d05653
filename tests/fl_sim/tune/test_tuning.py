"""Whole tunings."""

import pytest

import fl_sim
from fl_sim._base._errors import RunWarning, UserError
from fl_sim._settings._settings_io import load_settings
from fl_sim._store._run_folder import read_settings
from tests.fl_sim.training import summary, train

PARTS = "tests.fl_sim.tune.parts"
WEIGHT = "allocation.energy-weight"
ONLY_PRICES = {"train.learning-rate": 0.5, "selection.name": "all"}


def test_best_toml_gives_the_reported_figures_within_the_time(tune, workers, tmp_path, monkeypatch):
    monkeypatch.setattr("fl_sim._tune._search._RANDOM_TRIALS", 2)
    tuned = tune(within_s=0.05, sampler="gp")
    confirmed = tuned.table("confirmation")
    assert tuned.is_met and confirmed["time_s"].mean() <= 0.05
    for row in confirmed.itertuples():
        fresh = summary(
            train(tmp_path / str(row.seed), {"seed": row.seed}, config=tuned.folder / "best.toml")
        )
        assert (fresh["energy_j"], fresh["time_s"], fresh["rounds"]) == (row.energy_j, row.time_s, row.rounds)
        assert fl_sim.load_run(tuned.folder / row.folder).summary["data"] == fresh["data"]

    # Only fresh seeds meet the test set, and only after every other job.
    is_fresh = [job.settings["seed"] in set(confirmed["seed"]) for job in workers.jobs]
    assert (
        is_fresh == [not job.settings["data.validation-samples"] for job in workers.jobs] == sorted(is_fresh)
    )
    # No training is done twice for the sake of a price.
    prices = {WEIGHT: 0, "allocation.method": 0}
    trainings = [str(job.settings | prices) for job in workers.jobs if not job.source]
    assert len(set(trainings)) == len(trainings) < len(workers.jobs)

    frontier = tuned.table("frontier").iloc[1:]
    assert frontier["energy_j"].is_monotonic_decreasing and frontier["time_s"].is_monotonic_increasing
    contributions = tuned.table("contributions").set_index("label")
    best = load_settings(tuned.folder / "best.toml").flat()
    assert best["selection.name"] == "random" and best["compression.bits"] == 32
    undone = [
        summary(train(tmp_path / f"undone-{seed}", best | {"seed": seed, "allocation.method": "full-speed"}))
        for seed in confirmed["seed"]
    ]
    ratio = sum(run["energy_j"] for run in undone) / confirmed["energy_j"].sum()
    assert contributions.at["allocation.method = full-speed", "energy_j_ratio"] == pytest.approx(ratio)


def test_the_test_set_has_no_part_in_the_choice_and_its_misses_are_reported(tune, capsys):
    fixed = {"selection.name": "all", WEIGHT: 0.5}
    sound, wrong = tune(fixed), tune(fixed | {"data.options.test_shift": 1}, out="wrong")
    assert sound.entries("pick")[0]["choice"] == wrong.entries("pick")[0]["choice"]
    assert sound.is_met and not wrong.is_met
    assert list(wrong.table("confirmation")["status"]) == ["missed"] * 2
    assert "held the target on 0 of 2 fresh seeds" in capsys.readouterr().out
    assert "The goal was not met" in (wrong.folder / "best.toml").read_text()


def test_a_target_out_of_reach_is_reported_with_how_close_it_came(tune, capsys):
    tuned = tune({"selection.name": "all"}, trials=2, accuracy=1.0)
    runs = fl_sim.load_runs(*(tuned.folder / folder for folder in tuned.table("confirmation")["folder"]))
    closest = max(run.rounds["accuracy"].rolling(2).min().max() for run in runs)
    shown = capsys.readouterr().out
    assert not tuned.is_met and f"{closest:.2%}." in shown and "No trial held" in shown


def test_a_time_out_of_reach_gives_the_quickest_settings(tune, capsys):
    tuned = tune(ONLY_PRICES, within_s=1e-9)
    assert not tuned.is_met and "over the limit of 1e-09 s" in capsys.readouterr().out
    assert tuned.table("confirmation")["time_s"].mean() == pytest.approx(
        tuned.table("frontier")["time_s"].min()
    )


def test_an_interrupted_tuning_goes_on_and_a_finished_one_does_nothing_again(tune, workers):
    fixed = {"selection.name": "all", WEIGHT: 0.5}
    workers.interrupt_at = 5
    with pytest.raises(KeyboardInterrupt):
        tune(fixed, trials=2)
    first_trial, workers.interrupt_at = [job.settings for job in workers.jobs[:3]], None
    with open("out/journal.jsonl", "a") as journal:  # noqa: PTH123
        journal.write('{"kind": "ru')
    tuned = tune(fixed, trials=2)
    assert len(tuned.entries("trial")) == 2 and not any(job.settings in first_trial for job in workers.jobs)
    best = (tuned.folder / "best.toml").read_bytes()
    assert tune(fixed, trials=2).is_met and not workers.jobs
    assert (tuned.folder / "best.toml").read_bytes() == best and not (tuned.folder / "work").exists()
    assert len(tune(fixed, trials=3).entries("trial")) == 3
    with pytest.raises(UserError, match="differs in target"):
        tune(fixed, accuracy=0.7)


def test_any_price_is_searched_by_repricing_and_the_search_ends_with_its_choices(tune, workers):
    tuned = tune(ONLY_PRICES, trials=None, least="time", vary=["radio.bandwidth-mhz=1,20,5"])
    best = load_settings(tuned.folder / "best.toml").flat()
    assert (best["radio.bandwidth-mhz"], best[WEIGHT]) == (20, 0.01) and len(tuned.entries("trial")) == 3
    seeds = [job.settings["seed"] for job in workers.jobs if not job.source]
    assert len(seeds) == len(set(seeds))


def test_an_own_model_on_phones_trains_where_repricing_refuses(tune, workers):
    own = {"model.name": f"{PARTS}:network", "fleet.hardware": "phones", "train.learning-rate": 1.0}
    own |= {"selection.name": "price-aware", "selection.count": 2}
    tuned = tune(own, trials=2, vary=["model.options.width=3,6"])
    refused = {job.folder for job in workers.jobs if job.source} & {
        j.folder for j in workers.jobs if not j.source
    }
    assert refused and (tuned.table("frontier")["energy_j_ratio"] > 0).all()
    kept = tuned.folder / tuned.table("confirmation")["folder"][0]
    assert (
        read_settings(kept).flat()["model.options.width"] in (3, 6) and summary(kept)["cost_model"] != "paper"
    )


def test_a_metric_that_is_better_when_lower_is_tuned_over_local_steps(tune, capsys):
    own = {"data.name": f"{PARTS}:lines_by_device", "fleet.devices": "", "data.samples-per-device": ""}
    own |= {"train.loss": "mse", "train.optimizer": "adam", "train.learning-rate": 0.1, WEIGHT: 0.5}
    with pytest.warns(RunWarning):
        tuned = tune(
            own | {"selection.name": "all"}, trials=2, accuracy=1.5, vary=["train.local-steps=2..20"]
        )
    assert tuned.is_met and "mse" in capsys.readouterr().out
    for row in tuned.table("confirmation").itertuples():
        run = fl_sim.load_run(tuned.folder / row.folder)
        assert run.rounds["accuracy"].iloc[-2:].max() == row.accuracy_held <= 1.5
        assert run.summary["data"]["train_samples"] == 90


def test_a_fault_in_every_trial_ends_the_tuning_with_its_message(tune):
    with pytest.raises(UserError, match=r"Every trial failed.*not today"):
        tune({"allocation.method": f"{PARTS}:refuses"}, trials=None)
