"""Adapters without a PDE, for objectives of any shape."""

import numpy as np
import scipy.sparse as sp

import fem_robust as fr


class Formula(fr.Adapter):
    """One level. `cost(u, normals)` gives the cost of each row and its derivatives."""

    levels = 1

    def __init__(self, cost, start, normals=0, quadratic=False, risk=None, table=None):
        self.cost, self.start, self.normals = cost, np.array(start, float), normals
        self.quadratic, self.risk, self.table, self.solves = quadratic, risk, table, 0

    def control_space(self, level):
        return fr.Space(sp.eye_array(len(self.start)))

    def initial(self, level):
        return self.start

    def dimension(self, level):
        return self.normals

    def scenarios(self):
        return self.table

    def realize(self, level, normals):
        return normals, None

    def solve(self, level, control, normals):
        self.solves += len(normals)
        with np.errstate(all="ignore"):
            costs, derivatives = self.cost(control, normals)
        shape = len(normals), len(control)
        return fr.Solution(np.broadcast_to(costs, shape[:1]), lambda _: np.broadcast_to(derivatives, shape))
