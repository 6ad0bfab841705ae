"""Infinitesimal perturbation analysis of a sample path. It runs no simulation and assumes no distribution."""
