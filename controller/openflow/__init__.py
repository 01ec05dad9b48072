"""Everything that speaks OpenFlow 1.3, through Ryu's API."""
