"""Fixed-structure controller design: static or low-order output feedback, verified on the closed loop."""

from scpdecomp.feedback.api import minimize_abscissa, minimize_h2, minimize_hinf, sparse_gain, stabilize
from scpdecomp.feedback.certificate import Certificate
from scpdecomp.feedback.design import Design
from scpdecomp.feedback.norms import h2_norm, hinf_norm
from scpdecomp.feedback.plant import Plant

__all__ = [
    "Certificate",
    "Design",
    "Plant",
    "h2_norm",
    "hinf_norm",
    "minimize_abscissa",
    "minimize_h2",
    "minimize_hinf",
    "sparse_gain",
    "stabilize",
]
