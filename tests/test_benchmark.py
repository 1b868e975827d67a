from t4exp.benchmark.windows import FileWindows, ThyroidWindows
from tests.support import antimony, experiment_of


def test_the_peers_solve_the_same_problem_as_we_do():
    own = antimony(
        "x' = 3*u^2 - k*x; y := 2*x; x = 1; k = 1; u := sin(time)", "plant.parameters.k=2"
    )
    for windows in (ThyroidWindows(experiment_of()), FileWindows(own)):
        assert windows.exact.std() > 0.5
        for peer in windows.peers().values():
            assert windows.error(peer(1e-9, 1e-11)) < windows.allowed_error / 20
        for model in windows.models.values():
            assert windows.error(windows.ours(model)) < windows.allowed_error
