"""The papers' experiments. A module NAME with a function `reproduce` is `cpnlab reproduce NAME`."""

from cpnlab.experiments.framework import Options
from cpnlab.report.document import Claim, Curve, Document, Table
from cpnlab.sweep.statistics import Estimate, estimate

__all__ = ["Claim", "Curve", "Document", "Estimate", "Options", "Table", "estimate"]
