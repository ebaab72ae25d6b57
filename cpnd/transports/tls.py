"""TLS that only looks the part, for networks that let nothing else out on port 443.

cpnd's own handshake authenticates both ends, so no certificate is checked. That also lets a link
pass a proxy that opens TLS.
"""

import datetime
import functools
import os
import ssl

PORT = 443


@functools.cache
def client_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["http/1.1"])
    return context


@functools.cache
def server_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with open(os.memfd_create("tls"), "wb", buffering=0) as file:  # `ssl` reads only files
        file.write(self_signed())
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context


def self_signed() -> bytes:
    """A new certificate that says nothing of the host, and its key, in PEM."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives import serialization as forms
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    period = datetime.datetime(2020, 1, 1), datetime.datetime(9999, 12, 31, 23, 59, 59)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *period
    )
    return builder.sign(key, hashes.SHA256()).public_bytes(forms.Encoding.PEM) + key.private_bytes(
        forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption()
    )
