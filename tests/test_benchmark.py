from t4exp.benchmark import Windows
from tests.support import experiment_of


def test_the_peers_solve_the_same_problem():
    windows = Windows(experiment_of())
    assert windows.exact.max() > 30
    for peer in (windows.roadrunner(), windows.lsoda):
        assert windows.error(peer(1e-9, 1e-11)) < 2e-4
