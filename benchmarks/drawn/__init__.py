"""The parts of trust.py: drawn problems, and a judgement of answers that owes the solver nothing.

`scalar`, `composed`, `fits` and `surveys` each turn a seed into a `Case`. The modules beside them
are shared: meshes, the Ipopt driver, the reference and the verdict. All runs on one rank.
"""
