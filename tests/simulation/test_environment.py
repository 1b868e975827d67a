import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from t4exp import make_env, simulate


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_checker():
    check_env(make_env("uncertainty.sensor.dropout_probability=0.3"), skip_render_check=True)


def test_environments_with_no_seed_differ_unless_a_member_is_named():
    assert len({make_env().reset()[1]["member"] for _ in range(3)}) == 3
    env = make_env(member=7)
    assert [env.reset()[1]["member"], env.reset(seed=2)[1]["member"]] == [7, 7]


def test_an_episode_is_the_same_loop_as_a_run():
    env = make_env(horizon_h=21)
    total = 0.0
    ended = False
    env.reset(seed=5)
    env.reset()
    while not ended:
        observation, reward, _, ended, _ = env.step(np.array([0.2]))
        assert observation in env.observation_space
        total += reward
    run = simulate(controller="open_loop", horizon_h=21, seed=5, member=1)
    assert -total == pytest.approx(run.metrics["true_iae"])
