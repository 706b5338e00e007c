# One run of pcdist on Kubernetes: a Dask scheduler, its workers, and the client as a job.
# The pods share no disk. The data, the checkpoint, the scratch files and the results are in a bucket.
#
#     kubectl create secret generic pcdist-keys --from-env-file=keys.env
#     kubectl apply -f cluster/kubernetes.yaml
#     kubectl logs --follow job/pcdist-select
#     kubectl delete -f cluster/kubernetes.yaml
#
# Replace the image with one that has `pip install '.[s3]'` of this source tree, and the bucket with
# yours. keys.env has AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION, and AWS_ENDPOINT_URL
# for a store other than AWS. With a service account that has a role, delete the two `envFrom`.
apiVersion: v1
kind: Service
metadata:
  name: pcdist-scheduler
spec:
  selector: {app: pcdist, role: scheduler}
  ports:
    - {name: dask, port: 8786}
---
# Whoever can reach a Dask port can run code with the workers' keys. This admits only these pods, if
# the cluster's network enforces policies. docs/clusters.md shows how to add TLS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pcdist
spec:
  podSelector:
    matchLabels: {app: pcdist}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: pcdist}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pcdist-scheduler
spec:
  replicas: 1
  selector:
    matchLabels: {app: pcdist, role: scheduler}
  template:
    metadata:
      labels: {app: pcdist, role: scheduler}
    spec:
      containers:
        - name: scheduler
          image: pcdist:latest
          command: [dask, scheduler, --port, "8786", --dashboard-address, "127.0.0.1:0", --no-dashboard]
          env:
            - {name: DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START, value: "False"}
          resources:
            requests: {cpu: "1", memory: 2Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pcdist-worker
spec:
  replicas: 16
  selector:
    matchLabels: {app: pcdist, role: worker}
  template:
    metadata:
      labels: {app: pcdist, role: worker}
    spec:
      containers:
        - name: worker
          image: pcdist:latest
          # Kubernetes restarts a worker that dies, so Dask needs no nanny.
          command:
            - dask
            - worker
            - tcp://pcdist-scheduler:8786
            - --no-nanny
            - --nthreads=1
            - --memory-limit=4GiB
            - --dashboard-address=127.0.0.1:0
            - --no-dashboard
          env:
            - {name: MALLOC_ARENA_MAX, value: "1"}
          envFrom:
            - secretRef: {name: pcdist-keys}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: pcdist-select
spec:
  backoffLimit: 3  # A new pod resumes from the checkpoint.
  template:
    metadata:
      labels: {app: pcdist, role: client}
    spec:
      restartPolicy: Never
      containers:
        - name: client
          image: pcdist:latest
          command:
            - pcdist
            - select
            - s3://lab/study.zarr
            - --alpha=0.001
            - --scheduler=tcp://pcdist-scheduler:8786
            - --worker-timeout=600
            - --scratch=s3://lab/tmp
            - --checkpoint=s3://lab/kept/study
            - --out=s3://lab/results/study
          envFrom:
            - secretRef: {name: pcdist-keys}
          resources:
            requests: {cpu: "2", memory: 6Gi}
            limits: {memory: 6Gi}
