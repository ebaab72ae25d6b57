"""cpnd-cre: the Cognitive Routing Engine of Francois and Gelenbe, for OpenFlow 1.3 switches.

Only `main` and `server` do I/O. docs/operators/openflow.md describes the whole.
"""
