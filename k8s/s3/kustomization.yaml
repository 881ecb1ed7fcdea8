# The lake on S3. The Secret `ghlake-aws` holds the AWS_* variables, unless the pods get a role some other way.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
configMapGenerator:
  - name: ghlake
    behavior: merge
    literals:
      - GHLAKE_LAKE=s3://my-bucket/ghlake
      - AWS_REGION=us-east-1
patches:
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/envFrom/-
        value:
          secretRef: {name: ghlake-aws, optional: true}
