"""Times pyPESTO with AMICI and fides, at their defaults. Arguments: problem.yaml, starts."""

import json
import sys
import time

import numpy as np
import pypesto.optimize
import pypesto.petab


def main(path: str, starts: int) -> None:
    """Print the seconds of compiling and of searching, and the cost at each start's end."""
    np.random.seed(0)  # noqa: NPY002  pyPESTO draws its starts from this generator.
    began = time.perf_counter()
    problem = pypesto.petab.PetabImporter.from_yaml(path).create_problem()
    compiled = time.perf_counter()
    optimizer = pypesto.optimize.FidesOptimizer(verbose=0)
    result = pypesto.optimize.minimize(problem, optimizer, starts, progress_bar=False)
    times = {"compiling_s": compiled - began, "searching_s": time.perf_counter() - compiled}
    print(json.dumps(times | {"costs": list(map(float, result.optimize_result.fval))}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
