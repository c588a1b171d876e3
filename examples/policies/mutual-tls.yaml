# A backend that demands a client certificate. The Secret has tls.crt and tls.key. For cert-manager to
# label the Secret, give the Certificate secretTemplate: {labels: {keygate.dev/credential: "true"}}.
#
# mutual-tls.sh makes a certificate, and starts such a backend beside keygate:
#
#     examples/policies/mutual-tls.sh keygate dev examples/policies
#
#   $ curl -s $GATEWAY/mutual-tls -H "$ACME"
#   Subject: CN=bank.test
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: mutual-tls
spec:
  path: mutual-tls
  serviceUrl: https://bank.test
  backend:
    credentials:
      clientCertificate: {secretName: bank-client}
