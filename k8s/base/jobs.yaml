# Submits one ingest job to the coordinator and waits for it to end. A second run loads only the missing hours.
apiVersion: batch/v1
kind: Job
metadata:
  name: ghlake-backfill
spec:
  backoffLimit: 6
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels: {app: ghlake-submit}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submit
          image: ghlake
          args: [ingest, "2016-01-01", "2016-01-01", --json]
          envFrom:
            - configMapRef: {name: ghlake}
          env:
            - name: GHLAKE_TOKEN
              valueFrom:
                secretKeyRef: {name: ghlake, key: token}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
# Keeps the lake up to date. Each run covers the last three days, so an hour that is published late is still loaded.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ghlake-hourly
spec:
  schedule: "10 * * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      template:
        metadata:
          labels: {app: ghlake-submit}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: submit
              image: ghlake
              args: [ingest, --last=72h, --skip-failed, --json]
              envFrom:
                - configMapRef: {name: ghlake}
              env:
                - name: GHLAKE_TOKEN
                  valueFrom:
                    secretKeyRef: {name: ghlake, key: token}
              resources:
                requests: {cpu: 50m, memory: 64Mi}
                limits: {memory: 256Mi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
