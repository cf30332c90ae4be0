"""A live member: its session, connection, credentials and ledger. All that the services may import."""
