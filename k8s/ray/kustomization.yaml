# Runs one ingest job on a Ray cluster that KubeRay starts for that job. It does not depend on the base manifests.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rayjob.yaml
