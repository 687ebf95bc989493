"""When a regression on walks joins least squares, and how much of the work it gets."""

from infsup_tf.geometry.domain import MOST_LOCAL_DIMENSIONS
from infsup_tf.solvers.marching.regression import Regression
from infsup_tf.solvers.marching.slab import UNRESOLVED
from infsup_tf.solvers.marching.solver import Marching
from infsup_tf.solvers.portfolio import Portfolio

_OPENING_WORK = 1.5e11  # that least squares has to itself: some seconds
_OPENING_EPOCHS = 6  # of training, before a regression is judged
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.5  # of the leader's work, that the other gets


def suits_regression(networks: Marching) -> bool:
    """It needs walks, and one process. Up to 3-D, a bounded problem's residual serves better."""
    rows = networks.collocation
    is_hard = rows.dim > MOST_LOCAL_DIMENSIONS or not rows.is_bounded
    is_plain = rows.problem.field_count == 1 and not (rows.added_blocks or rows.problem.obstacles)
    is_alone = networks.task.replicas.size == 1
    return is_hard and is_plain and is_alone and rows.dynamics(rows.zero_u) is not None


class RegressionPortfolio(Portfolio[Regression]):
    """The regression starts if least squares is slow to find the shape of u. Walks that neither is
    fitted to then judge both."""

    rival_key = "regression"

    def _new_rival(self) -> Regression:
        return Regression(self.task, self.collocation, self.networks.best().u)

    def _network_error(self) -> float:
        best = self.networks.best()
        return self.rival.error_of(best.u) if self.rival else best.loss

    @property
    def _is_rival_due(self) -> bool:
        if not self._record or not self.networks.best().loss > UNRESOLVED:
            return False
        is_slow = self.networks.work > _OPENING_WORK and not self._are_networks_brisk
        return is_slow or bool(self.networks.best().verdict)

    def _is_turn_of(self, rival: Regression) -> bool:
        """The one that trails gets less, the further it trails."""
        ours, theirs = self._record[-1][1], rival.best().loss
        if rival.epochs < _OPENING_EPOCHS:
            return True
        share = min(max((min(ours, theirs) / max(ours, theirs)) ** 4, _LEAST_SHARE), _MOST_SHARE)
        if self._leader is rival:
            return self.networks.work > share * rival.work
        return rival.work < share * self.networks.work and self.networks.best().loss > UNRESOLVED

    def finish_up(self) -> None:
        super().finish_up()
        if self.rival:
            self.rival.finish_up()
