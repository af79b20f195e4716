"""Several flows of packets on one network: who may use which node in which slot. Knows nothing of control."""
