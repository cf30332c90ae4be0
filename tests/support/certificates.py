"""Throwaway authorities and certificates, as files."""

from datetime import UTC, datetime, timedelta

import trustme

from ldp_aimd import Tls


def replace_file(path, content):
    """In one move, as a Secret or a ConfigMap changes."""
    new = path.with_name(path.name + ".new")
    new.write_bytes(content.encode() if isinstance(content, str) else content)
    new.replace(path)
    return path


class Authority:
    def __init__(self, folder, name, parent=None):
        self._folder, self._ca = folder, parent._ca.create_child_ca() if parent else trustme.CA()
        self.pem = self._ca.cert_pem.bytes()
        self.file = replace_file(folder / f"{name}.ca", self.pem)

    def issue(self, stem, name, expired=False, end=None):
        """Write STEM.crt and STEM.key, for a certificate that bears `name`."""
        end = end or datetime.now(UTC) + timedelta(days=-1 if expired else 30)
        leaf = self._ca.issue_cert(name, not_after=end)
        cert = replace_file(
            self._folder / f"{stem}.crt", b"".join(pem.bytes() for pem in leaf.cert_chain_pems)
        )
        return cert, replace_file(self._folder / f"{stem}.key", leaf.private_key_pem.bytes())

    def client(self, name, trusts, expired=False):
        cert, key = self.issue(name, name, expired)
        return Tls(ca=trusts, cert=cert, key=key)
