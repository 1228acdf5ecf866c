from dataclasses import replace

import pytest
from toy import Toy

import fem_robust as fr
from fem_robust.api.forecast import Forecast


def test_the_work_grows_as_the_inverse_square_of_the_error_unless_the_step_has_failed(monkeypatch):
    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(Forecast, "observe", lambda self, iterate, target, state: seen.append((iterate, state)))
        fr.minimize(Toy(), sampling="mc", progress=False)
    (iterate, state), forecast = seen[-1], Forecast()

    def work(divisor, failures=0, rejected=False):
        later = replace(state, step=replace(state.step, failures=failures))
        forecast.observe(
            replace(iterate, rejected=rejected), iterate.estimate.gradient_error / divisor, later
        )
        return forecast.work

    assert 25 * work(2) == pytest.approx(work(10))
    assert work(10) == work(1000, failures=1) == work(1000, rejected=True)
