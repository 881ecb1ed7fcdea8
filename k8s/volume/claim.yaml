apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ghlake
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 500Gi}
