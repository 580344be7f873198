#!/usr/bin/env bash
# Makes the files in this folder with openssl, and keeps no key. They give plain
# "go test" the forms that our own signer cannot make, and fuzzing fixed seeds.
set -euo pipefail
out=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"

certify() { # NAME KEY FLAG...
	openssl req -config /dev/null -x509 -key "$2.key" -subj "/CN=$2" -days 36500 -addext subjectKeyIdentifier=hash "${@:3}" -out "$1.pem"
}
for key in ca p256 responder; do openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $key.key; done
openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:brainpoolP256r1 -out brainpool.key
openssl genpkey -quiet -algorithm RSA -out rsa.key
certify ca ca -addext basicConstraints=critical,CA:TRUE
issued=(-CA ca.pem -CAkey ca.key)
for key in p256 brainpool rsa; do certify $key $key "${issued[@]}"; done
certify p256-twin p256 "${issued[@]}"
certify responder responder "${issued[@]}" -addext extendedKeyUsage=OCSPSigning

sign() { # NAME KEY FLAG...
	printf 'signed content' | openssl cms -sign -binary -nodetach -nosmimecap -outform DER -signer "$2.pem" -inkey "$2.key" "${@:3}" -out "$out/$1.cms"
}
sign pss rsa -keyopt rsa_padding_mode:pss -noattr
sign brainpool brainpool -noattr
sign streamed p256 -stream -keyid
sign cades p256 -cades -keyid -nocerts

answer() { # NAME STATE REVOKED-AT
	printf '%s\t491231235959Z\t%s\t%s\tunknown\t/CN=p256\n' "$2" "$3" "$(openssl x509 -in p256.pem -noout -serial | cut -d= -f2)" >index
	openssl ocsp -index index -CA ca.pem -rsigner responder.pem -rkey responder.key -ndays 36500 \
		-issuer ca.pem -cert p256.pem -no_nonce -noverify -respout "$out/$1.ocsp" >/dev/null
}
answer good V ""
answer revoked R 240101000000Z
cp ca.pem p256.pem p256-twin.pem "$out"
