# Allows connections to ghlake's ports only from its own pods and from pods labelled `ghlake-client: "true"`.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ghlake
spec:
  podSelector:
    matchExpressions:
      - {key: app, operator: In, values: [ghlake-coordinator, ghlake-flight, ghlake-worker]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ghlake}
        - podSelector:
            matchLabels: {ghlake-client: "true"}
      ports:
        - port: 7070
        - port: 7071
