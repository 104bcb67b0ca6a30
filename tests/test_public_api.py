"""Programs written against a release must keep working. Add to these lists; never take away."""

import inspect

import pytest

import jaxplatoon
import synthesis

CLASSES = {
    jaxplatoon: "AbstractController Batch InputError Metrics Rollout Status Study Trajectory View "
    "AbstractInjection AbstractIntegrator BatchedExpm Diffrax Expm SampledRK4 Taylor",
    synthesis: "Certificate Claim Exported Identified Scorecard TradeOffs Tuned Verification "
    "WorstAttack",
}
FUNCTIONS = {
    jaxplatoon: {
        "load": "study overrides * design leader",
        "simulate": "study * trajectory method sharded solver stepsize_controller adjoint",
        "initial_value_problem": "study",
        "stack": "studies",
        "vary": "study where values",
        "explicit_auxiliary": "decay_rates dc_gains",
    },
    synthesis: {
        "tune": "study * checkpoint resume progress",
        "assess": "study against * progress",
        "certify": "study",
        "export": "study format follower",
        "identify": "logs overrides",
        "verify": "certificate design",
        "sweep": "study samples",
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
    "Scorecard": "defences trials finished collided where source rows summary",
    "TradeOffs": "noise headway rows",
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
