apiVersion: keygate.dev/v1alpha1
kind: Product
metadata:
  name: free
spec:
  apis: [{name: chat}]
  portal: {}
  policies:
    inbound:
      - when: request.method == "POST" && !(request.json.?model.orValue("") in ["small"])
        returnResponse:
          status: 403
          bodyExpression: '{"error": {"message": "The free tier has only small.", "code": "model_not_found"}}'
      - quota: {tokens: 1000, calendar: Month, by: Owner}
      - concurrencyLimit: {calls: 2}
