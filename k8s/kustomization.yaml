# The base. It has no place for the lake yet: apply `s3` or `volume`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
