"""Infinitesimal Perturbation Analysis over a rebuilt path. It knows no simulator and no distribution."""
