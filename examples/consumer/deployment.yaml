# An application that reads its key from a file before each call. The kubelet updates the file
# when the key rotates; an environment variable would keep the old key until the pod restarts.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
  namespace: mobile
spec:
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      containers:
        - name: app
          image: registry.example.com/app # your own image, which needs sh and curl
          command: [sh, -c]
          args:
            - |
              while true; do
                printf 'Ocp-Apim-Subscription-Key: %s' "$(cat "$KEY_FILE")" | curl -sS -H @- "$ORDERS/42"
                sleep 60
              done
          env:
            - {name: ORDERS, value: "http://keygate-gateway.keygate-system/orders"}
            - {name: KEY_FILE, value: /var/run/orders/currentKey}
          volumeMounts:
            - {name: key, mountPath: /var/run/orders, readOnly: true}
      volumes:
        - name: key
          secret:
            secretName: app-keys
            items: [{key: currentKey, path: currentKey}]
