# The shop's front end.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: web
  labels: &labels
    app: shop
    tier: front   # or back
spec:
  replicas: 3
  selector:
    matchLabels: *labels
  template:
    spec:
      containers:
      - name: web   # the only one
        # Pinned until the next release.
        image: shop/web:1.10
        args: [--port, "80"]
        resources: {}
        env:
        - {name: MODE, value: live}
        - {name: RATIO, value: "0.50"}
      volumes:
      - name: keys
        secret:
          defaultMode: 0400
---
# Settings.
apiVersion: v1
kind: ConfigMap
data:
  app.conf: |
    listen 80;

    # Not a YAML comment.
    root /srv;
  note: |+
    kept

  empty: ""
...
---
kind: Service
spec: {ports: [{port: 80, name: http}], type: NodePort}
