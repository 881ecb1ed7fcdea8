apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: ghlake-backfill
spec:
  entrypoint: python -m ghlake.ray 2016-01-01 --lake s3://my-bucket/ghlake
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec: &pod
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ray
              image: ghlake-ray
              envFrom:
                - secretRef: {name: ghlake-aws, optional: true}
              resources:
                requests: {cpu: 2, memory: 4Gi}
                limits: {cpu: 2, memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
    workerGroupSpecs:
      - groupName: shards
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec: *pod
