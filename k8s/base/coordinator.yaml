apiVersion: apps/v1
kind: Deployment
metadata:
  name: ghlake-coordinator
spec:
  # A second replica would be safe, but it would resume the same jobs, and their work would be done twice.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: ghlake-coordinator}
  template:
    metadata:
      labels: {app: ghlake-coordinator}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: ghlake
          args: [coordinator, "--listen=0.0.0.0:7070", --name=ghlake]
          envFrom:
            - configMapRef: {name: ghlake}
          env:
            - name: GHLAKE_TOKEN
              valueFrom:
                secretKeyRef: {name: ghlake, key: token}
            - name: GHLAKE_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: ghlake, key: read-token}
          ports:
            - {name: port, containerPort: 7070}
          livenessProbe:
            httpGet: {path: /healthz, port: port}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: port}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: spill, mountPath: /tmp}
      volumes:
        - name: spill
          emptyDir: {sizeLimit: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: ghlake-coordinator
spec:
  selector: {app: ghlake-coordinator}
  ports:
    - {name: grpc, port: 7070, targetPort: port}
