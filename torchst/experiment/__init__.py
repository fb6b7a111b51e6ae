"""Experiments: configs, the runner, reports and the command line."""
