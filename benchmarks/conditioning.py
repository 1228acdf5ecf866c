"""The cost of a sample of a conditioned field, as a ratio to an unconditioned one, on 257 x 257 nodes.

A sample is its normal numbers and the field on the finest two levels, without any solve. Times are CPU
times of one thread, and the two fields take turns. Run `python benchmarks/conditioning.py`.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import fem_robust as fr
from fem_robust.adapter import Array
from fem_robust.fields.inputs import RandomInputs

CELLS, LEVEL, REPEATS = 16, 4, 60
COVARIANCE = fr.Exponential(1.0, 0.3)


def vertices(level: int) -> Array:
    cells = CELLS << level
    return np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells


def sample_time(inputs: RandomInputs, generator: np.random.Generator) -> float:
    start = time.process_time()
    inputs.realize(LEVEL, generator.standard_normal((1, inputs.dimension(LEVEL))))
    return time.process_time() - start


def main() -> None:
    generator = np.random.Generator(np.random.SFC64(0))
    plain = RandomInputs({"k": fr.LogNormal(COVARIANCE)}, vertices, 1 / CELLS)
    print("measurements  set-up (s)  sample (ms)  unconditioned (ms)  ratio")
    for count in (12, 64, 1000):
        observed = generator.random((count, 2)), generator.lognormal(size=count)
        conditioned = RandomInputs({"k": fr.LogNormal(COVARIANCE, observed=observed)}, vertices, 1 / CELLS)
        set_up = sample_time(conditioned, generator)
        times = [(sample_time(conditioned, generator), sample_time(plain, generator)) for _ in range(REPEATS)]
        own, base = 1e3 * np.median(times, axis=0)
        print(f"{count:12}  {set_up:10.1f}  {own:11.2f}  {base:18.2f}  {own / base:5.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
