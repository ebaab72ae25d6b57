"""The default routing. docs/internals/routing.md says how it works."""

from cpnd.routing.cpn.algorithm import Cpn

__all__ = ["Cpn"]
