"""The one admission path that `simulate` and the live controller share.

Start at `decisions`. A request goes through `placing` to a policy, which sees the ledger with its `holds`;
`shrinking` and `staging` need no policy. After a failure, `failover` and `shared_risk` book what the switches
have done, `repair` has the pieces that bring services back, and `mending` puts those in order. `promised`
keeps the homes of displaced services for them, and `reclaiming` is the last resort for getting there.
`two_way` has what a bidirectional service needs beyond two one-way ones.
"""

from optimizer.admission.decisions import Admission, Decision

__all__ = ["Admission", "Decision"]
