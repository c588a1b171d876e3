# A sign-up service can read every Secret in the namespace of its Subscriptions, so give it one of its own.
apiVersion: v1
kind: Namespace
metadata:
  name: customers
