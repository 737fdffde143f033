"""Add to each record what only its neighbours in a refinement series can tell."""

from collections.abc import Sequence

from fem_cli.analysis.limits import extrapolated
from fem_cli.analysis.orders import RefinementChain, observed_orders, refinement_chains
from fem_cli.diagnostics.low_order import LOW_ORDER, low_order_caution
from fem_cli.record import Record, WarningEntry


def with_orders(records: Sequence[Record], norm: str = "auto") -> list[Record]:
    """Copies of the records, with `orders`, `extrapolated` and the warning `low-order`.

    `norm` is the config's. With `probes`, the warning judges the order at the probes.
    """
    runs = [record.copy() for record in records]
    for run in runs:
        run["warnings"] = [warning for warning in run["warnings"] if warning["code"] != LOW_ORDER]
        if run["fields"]:
            run["fields"] = {name: facts.copy() for name, facts in run["fields"].items()}
    for chain in refinement_chains(runs):
        run = chain.finest
        if run["iterations"] and run["refinement"] and run["refinement"]["magnitude"] == 0:
            continue  # what an iteration leaves of its start has no order
        if not run["fields"]:
            run["warnings"] += _judge(chain, norm)
        for name, facts in (run["fields"] or {}).items():
            own = chain.of_field(name)
            run["warnings"] += _judge(own, norm, f"for {name}, ")
            facts["orders"] = own.finest["orders"]
    return runs


def _judge(chain: RefinementChain, norm: str, prefix: str = "") -> list[WarningEntry]:
    """Fill in the finest run's orders and limits, and return the warning that they call for."""
    chain.finest["orders"] = observed_orders(chain)
    chain.finest["extrapolated"] = extrapolated(chain)
    caution = low_order_caution(chain, norm)
    return [{"code": caution.code, "message": prefix + caution.message}] if caution else []
