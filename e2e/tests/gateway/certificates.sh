#!/usr/bin/env bash
# Makes NAME.crt and NAME.key in the current folder, for each kind of certificate that the tests present.
set -euo pipefail

printf '%s\n' '[ca]' 'default_ca=own' '[own]' 'database=index' 'new_certs_dir=.' 'rand_serial=yes' \
  'default_md=sha256' 'unique_subject=no' 'policy=any' '[any]' 'commonName=supplied' >ca.cnf
touch index

# Takes a name, its issuer's, and its extensions. KEY, SUBJECT, FROM and TO change the usual ones.
issue() {
  local name=$1 issuer=$2 signer=(-cert "$2.crt") extensions=()
  shift 2
  # shellcheck disable=SC2086 # KEY is several words.
  openssl req -new -nodes -newkey ${KEY:-ec -pkeyopt ec_paramgen_curve:P-256} \
    -subj "${SUBJECT:-/O=Example/CN=$name}" -keyout "$name.key" -out request
  [[ $issuer != "$name" ]] || signer=(-selfsign)
  [[ $# -eq 0 ]] || { printf '%s\n' "$@" >extensions && extensions=(-extfile extensions); }
  openssl ca -batch -notext -preserveDN -config ca.cnf "${signer[@]}" -keyfile "$issuer.key" "${extensions[@]}" \
    -startdate "${FROM:-2020}0101000000Z" -enddate "${TO:-2099}0101000000Z" -in request -out "$name.crt"
}

authority=basicConstraints=critical,CA:TRUE
client=extendedKeyUsage=clientAuth
issue ca ca $authority
SUBJECT=/O=Example/CN=ca issue other-ca other-ca $authority
TO=2021 issue old-ca old-ca $authority
issue middle ca $authority
issue self-signed self-signed $authority

issue good ca $client keyUsage=digitalSignature subjectAltName=DNS:Good.example.test,URI:spiffe://example.test/good
KEY=rsa:2048 issue rsa ca $client
issue bare ca # version 1, before OpenSSL 3.2
TO=2021 issue expired ca $client
FROM=2098 issue early ca $client
issue server ca extendedKeyUsage=serverAuth subjectAltName=IP:127.0.0.1
issue encrypts ca $client keyUsage=keyAgreement
SUBJECT=/CN=good/CN=other issue two-names ca $client
SUBJECT=/O=Example/CN=good issue foreign other-ca $client
issue foreign-bare other-ca
issue pinned other-ca $client
issue by-old-ca old-ca $client
issue by-pinned pinned $client
issue unchained middle $client
issue chained middle $client
cat middle.crt >>chained.crt
issue by-good good $client
cat good.crt >>by-good.crt
