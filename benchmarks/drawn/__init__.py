"""The parts of trust.py: drawn problems, and a judgement of answers that owes the solver nothing.

Everything here runs on one rank.
"""
