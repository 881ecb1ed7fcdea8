# One job on a Ray cluster that KubeRay starts for it. It needs nothing of the base.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rayjob.yaml
