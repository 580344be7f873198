"""Lends jwcrypto to the tests: a line of JSON names a function and its arguments, and a line answers it."""
import base64
import json
import sys

from cryptography import x509
from jwcrypto import jwe, jwk, jws


def generate(curve):
    key = jwk.JWK.generate(kty="EC", crv=curve)
    return {"public": json.loads(key.export_public()), "private": json.loads(key.export_private())}


def sign(pem, header, payload):
    if header["alg"] in ("HS256", "none"):  # the certificate serves as the secret, which everyone knows
        key = jwk.JWK(kty="oct", k=base64.urlsafe_b64encode(base64.b64decode(header["x5c"][0])).decode())
    else:
        key = jwk.JWK.from_pem(pem.encode())
    token = jws.JWS(payload.encode())
    token.allowed_algs = [header["alg"]]
    token.add_signature(key, protected=json.dumps(header))
    return token.serialize(compact=True)


def verify(compact):
    """Checks the signature alone, with the first certificate of x5c."""
    token = jws.JWS()
    token.deserialize(compact)
    header = token.jose_header
    cert = x509.load_der_x509_certificate(base64.b64decode(header["x5c"][0]))
    token.verify(jwk.JWK.from_pyca(cert.public_key()))
    return {"header": header, "payload": token.payload.decode()}


def encrypt(key, header, plaintext):
    token = jwe.JWE(plaintext.encode(), protected=json.dumps(header))
    token.add_recipient(jwk.JWK(**key))
    return token.serialize(compact=True)


def decrypt(key, compact):
    token = jwe.JWE(algs=["ECDH-ES", "A256GCM"])
    token.deserialize(compact, jwk.JWK(**key))
    return token.plaintext.decode()


FUNCTIONS = {f.__name__: f for f in (generate, sign, verify, encrypt, decrypt)}

for line in sys.stdin:
    name, *arguments = json.loads(line)
    try:
        answer = {"result": FUNCTIONS[name](*arguments)}
    except Exception as error:
        answer = {"error": repr(error)}
    print(json.dumps(answer), flush=True)
