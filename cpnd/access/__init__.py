"""Access rules: who may reach what. docs/operators/access.md describes them.

`reading` says what the rules mean, one at a time. `policy` arranges them for quick look-up, and
`filter` applies that to packets, inside the engine. `changes` compares two versions.
"""
