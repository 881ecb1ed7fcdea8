# Stores the lake on one volume, which the coordinator, the workers and the Flight servers all mount.
# Its file system must support hard links, as NFS and CephFS do.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - claim.yaml
patches:
  - target: {kind: Deployment, name: ghlake-worker}
    patch: |
      - {op: add, path: /spec/template/spec/volumes, value: []}
      - {op: add, path: /spec/template/spec/containers/0/volumeMounts, value: []}
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/volumes/-
        value:
          name: lake
          persistentVolumeClaim: {claimName: ghlake}
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: {name: lake, mountPath: /lake}
      - {op: add, path: /spec/template/spec/securityContext/fsGroup, value: 65532}
      - {op: add, path: /spec/template/spec/securityContext/fsGroupChangePolicy, value: OnRootMismatch}
