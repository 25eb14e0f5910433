"""The parts of ``build_manual.py``."""
