# Stores the lake on S3. Put the AWS_* variables into the Secret `ghlake-aws`, unless the pods get their
# credentials in another way, such as an IAM role.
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
