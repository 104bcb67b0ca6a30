"""Programs written against a release must keep working. Add to these lists; never take away."""

import inspect

import pytest
import typer

import jaxplatoon
import synthesis
from synthesis.cli.app import app

CLASSES = {
    jaxplatoon: "AbstractController Batch InputError Metrics Rollout Status Study Trajectory View "
    "AbstractInjection AbstractIntegrator BatchedExpm Diffrax Expm SampledRK4 Taylor "
    "Linearisation AbstractDetector AbstractEstimator AbstractFallback AbstractLaw AbstractMetric "
    "AbstractSafetyFilter AbstractVehicle Calibration Conditions Evidence Group Interval Onboard "
    "Surroundings Car "
    "Packet Perception Reading",
    synthesis: "Certificate Claim Exported Identified Scorecard TradeOffs Tuned Verification "
    "WorstAttack Calibrated Standards",
}
FUNCTIONS = {
    jaxplatoon: {
        "load": "study overrides * design leader",
        "simulate": "study * trajectory method sharded solver stepsize_controller adjoint",
        "initial_value_problem": "study",
        "linearise": "study mode * pade auxiliary_mode",
        "stack": "studies",
        "vary": "study where values",
        "explicit_auxiliary": "decay_rates dc_gains",
    },
    synthesis: {
        "tune": "study * checkpoint resume progress shortest_headway",
        "assess": "study against * progress",
        "calibrate": "recording overrides * law progress",
        "certify": "study",
        "export": "study format follower",
        "identify": "logs overrides",
        "verify": "certificate design",
        "sweep": "study samples * memory chunk checkpoints restart progress",
        "worst_attack": "study rate aim",
        "trade_offs": "study * noise headways progress",
        "nearest_on_surface": "gains headway",
    },
}
ATTRIBUTES = {
    "Study": "platoon graph switching controller observer attacks leader noise radio initial",
    "Rollout": "metrics status trajectory method ok plot",
    "Metrics": "final_tracking_error peak_tracking_error rms_tracking_error min_gap "
    "rms_estimation_error peak_acceleration collision_time collision_follower as_dict",
    "Trajectory": "time state command links attack estimate gap spacing_error tracking_error "
    "squared_tracking_error acceleration mode",
    "View": "own ahead heard heard_command mode memory platoon graph",
    "Certificate": "design claims not_covered certified verdict failures counterexamples save",
    "Claim": "status reason figures witness",
    "Verification": "certificate problems certified",
    "Tuned": "study certificate certified verdict unmet budgets before after losses save plot",
    "WorstAttack": "aim rate rollout unattacked figures",
    "Exported": "files certificate digest step_time notes warnings save",
    "Identified": "ok verdict problems notes powertrain limits study as_dict save plot",
    "Calibrated": "ok verdict followers notes study as_dict save plot",
    "Scorecard": "defences trials finished collided where source rows summary",
    "TradeOffs": "noise headway rows",
}
LATER_ATTRIBUTES = {
    "Study": "sensor safety monitor",
    "Rollout": "reason",
    "Metrics": "rms_spacing_error peak_spacing_error amplification min_time_to_collision peak_jerk "
    "intervention_share alarms first_alarm_time",
    "Trajectory": "closing_speed reading received alarm intervening to_dataframe plot animate",
    "AbstractController": "initial_state tunable",
    "AbstractIntegrator": "name refusal cost",
    "Linearisation": "A B C D states inputs outputs mode notes __getitem__ loop_gain poles "
    "frequency_response to_control",
    "Certificate": "proved passes",
    "Tuned": "not_covered",
    "Scorecard": "__getitem__ to_dataframe",
}
SWEEP_ATTRIBUTES = (
    "values metrics ok collided collision_rate failure_rate columns summary worst overrides study "
    "plot to_dataframe"
)
COMMANDS = {
    "assess": "--with",
    "identify": "--out",
    "calibrate": "--law --set --out",
    "export": "--format --follower",
    "tune": "--shortest-headway --strict",
    "certify": "--strict",
    "verify": "--strict",
}


@pytest.mark.parametrize("package", [jaxplatoon, synthesis])
def test_exports_are_the_promised_ones(package):
    assert sorted(package.__all__) == sorted([*CLASSES[package].split(), *FUNCTIONS[package]])
    assert all(inspect.isclass(getattr(package, name)) for name in CLASSES[package].split())


@pytest.mark.parametrize("package", [jaxplatoon, synthesis])
def test_arguments_keep_their_names_and_places(package):
    for name, promised in FUNCTIONS[package].items():
        positional, _, keywords = (part.split() for part in promised.partition("*"))
        parameters = inspect.signature(getattr(package, name)).parameters
        assert list(parameters)[: len(positional)] == positional
        assert set(keywords) <= set(parameters)
        added = [each for key, each in parameters.items() if key not in positional + keywords]
        assert all(each.default is not each.empty for each in added)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_results_keep_their_attributes(name):
    cls = getattr(jaxplatoon if name in jaxplatoon.__all__ else synthesis, name)
    assert set(ATTRIBUTES[name].split()) <= {*dir(cls), *inspect.get_annotations(cls)}


@pytest.mark.parametrize("name", LATER_ATTRIBUTES)
def test_results_keep_their_later_attributes(name):
    cls = getattr(jaxplatoon if name in jaxplatoon.__all__ else synthesis, name)
    declared = {field for base in cls.__mro__ for field in inspect.get_annotations(base)}
    assert set(LATER_ATTRIBUTES[name].split()) <= {*dir(cls), *declared}


def test_a_sweep_keeps_its_attributes():
    result = inspect.get_annotations(synthesis.sweep)["return"]
    assert set(SWEEP_ATTRIBUTES.split()) <= set(dir(result))


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_keep_their_options(name):
    command = typer.main.get_command(app).commands[name]
    assert set(COMMANDS[name].split()) <= {flag for each in command.params for flag in each.opts}
