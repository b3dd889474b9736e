"""The formulas of Becchetti et al., "A Tour of Locality Sensitive Filtering on the Sphere".

Angles are radians. Thresholds are the paper's t = √d·τ, so nothing here depends on the dimension.
Probabilities and expectations are over the draw of the Gaussian filters, for any fixed points.
"""

from streamlsf.theory.gaussian import (
    collision_bounds,
    conditional_probability,
    joint_probability,
    tail,
    tail_bounds,
)
from streamlsf.theory.tensoring import (
    expected_candidates,
    expected_copies,
    expected_probes,
    exponents,
    success_probability,
)
from streamlsf.theory.theorems import (
    TheoremParameters,
    basic_parameters,
    data_dependent_rho_q,
    limiting_rho,
    rho,
    tensoring_parameters,
)

__all__ = [
    "TheoremParameters",
    "basic_parameters",
    "collision_bounds",
    "conditional_probability",
    "data_dependent_rho_q",
    "expected_candidates",
    "expected_copies",
    "expected_probes",
    "exponents",
    "joint_probability",
    "limiting_rho",
    "rho",
    "success_probability",
    "tail",
    "tail_bounds",
    "tensoring_parameters",
]
