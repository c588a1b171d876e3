apiVersion: v1
kind: Namespace
metadata:
  name: mobile
  labels:
    shop.example.com/partner: "true"
