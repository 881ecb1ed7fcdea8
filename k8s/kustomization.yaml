# The base manifests. They provide no storage for the lake, so apply the overlay `s3` or `volume` instead.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
