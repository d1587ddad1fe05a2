"""An airborne survey as a prior: where stems stand among its tops, and which top is whose."""
