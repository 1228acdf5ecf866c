"""Which driver a run gets."""

from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.optimization.driver import Driver, Observer
from fem_robust.optimization.paper import Paper
from fem_robust.optimization.rounds import Rounds
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import State


def driver_for(models: ModelHierarchy, settings: Settings, state: State, observer: Observer) -> Driver:
    """The paper's if the settings ask for it and there are no constraints, of which it knows nothing."""
    kind = Paper if settings.paper and not models.simulator.constraints else Rounds
    return kind(models, settings, state, observer)
