apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - coordinator.yaml
  - workers.yaml
  - flight.yaml
  - jobs.yaml
  - network.yaml
labels:
  - pairs:
      app.kubernetes.io/name: ghlake
    includeTemplates: true
configMapGenerator:
  - name: ghlake
    literals:
      - GHLAKE_LAKE=/lake
      - GHLAKE_SOURCE=https://data.gharchive.org
      - GHLAKE_COORDINATOR=http://ghlake-coordinator:7070
      - GHLAKE_LOG_FORMAT=json
    # A hash suffix would rename the ConfigMap whenever a setting changes. The Job refers to it by name, and a Job's
    # pod template is immutable, so the next `kubectl apply` would fail.
    options:
      disableNameSuffixHash: true
