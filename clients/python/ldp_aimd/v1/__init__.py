"""The wire contract: stubs generated from protos/ldp_aimd/v1."""
